"""A general equilibrium with a tax: two goods, labour, capital, and a household that gets the revenue.

Each activity is paired with its loss, each price with its excess supply, and income with its definition.
"""

import cvxpy as cp
import numpy as np

import cvxvi

labour_share = np.array([0.75, 0.25])  # of each sector's costs
budget_share = np.array([0.5, 0.5])
labour, capital = 100, 100
tax = cp.Parameter(2, nonneg=True)  # on each good, as a fraction of its producer's price

output, price = cp.Variable(2, nonneg=True, name="output"), cp.Variable(2, nonneg=True, name="price")
wage, rent = cp.Variable(nonneg=True, name="wage"), cp.Variable(nonneg=True, name="rent")
income = cp.Variable(name="income")

unit_cost = cp.hstack([wage**share * rent ** (1 - share) for share in labour_share])  # Cobb-Douglas
costs = cp.multiply(unit_cost, output)
revenue = tax @ cp.multiply(price, output)
economy = cvxvi.Problem(
    {
        output: unit_cost - price,
        price: output - budget_share * income / cp.multiply(1 + tax, price),
        wage: labour - labour_share @ costs / wage,
        rent: capital - (1 - labour_share) @ costs / rent,
        income: income - (wage * labour + rent * capital + revenue),
    },
    constraints=[wage == 1],  # the numeraire: only relative prices are determined
)

benchmark = {output: [100, 100], price: [1, 1], wage: 1, rent: 1, income: 200}
for tax.value in ([0, 0], [0.5, 0]):
    result = economy.solve(x0=benchmark)
    welfare = np.prod((output.value / 100) ** budget_share)
    print(f"tax {tax.value}: {result.status}, output {output.value.round(2)}, rent {rent.value:.4f}")
    print(f"  welfare {welfare:.2%} of the benchmark's")
