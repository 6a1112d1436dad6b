"""`Niching`: many small evolution strategies, each on one local optimum, for rugged and noisy black boxes.

As is usual in dynamic optimization, a local optimum is called a peak, although f is minimised. A niche is the evolution
strategy that tracks one peak. Each step of the optimizer does one of three tasks:

- Evolve: run one generation of one niche (`niche.py`). A surrogate proposes two of its trials (`surrogate.py`).
- Re-evaluate: after a change, evaluate the means of the niches whose values are out of date.
- Explore: sample the box, and start a niche at the point that is likeliest to lie on an unknown peak.

`optimizer.py` chooses the task, and adds and removes niches, and `tuning.py` has the constants. Distances and
step sizes are shares of the box's width, and "better" means a smaller violation, or else a smaller f.
Distances are root mean squares over the free variables. An environment is the problem between two changes.
"""
