"""Learn a price for each visitor by policy gradient. The visitors are simulated, so the truth is known."""

import torch
from torch import nn

import cramtorch

TASTE = torch.tensor([0.3, -0.2, 0.1, 0.0])


def chance_of_sale(visitors, prices):
    valuations = 20 * (visitors @ TASTE).exp()
    return (4 * (1 - prices / valuations)).sigmoid()


class Pricer(nn.Module):
    """A log-normal price, which starts near 7."""

    def __init__(self):
        super().__init__()
        self.shift, self.raw_scale = nn.Linear(len(TASTE), 1), nn.Parameter(torch.tensor(-1.0))
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, visitors):
        # The floor keeps it exploring. A price with no spread could not be evaluated.
        scale = 0.1 + nn.functional.softplus(self.raw_scale)
        return torch.distributions.LogNormal(2 + self.shift(visitors).squeeze(-1), scale)


def main(steps=60, batch_size=200):
    torch.manual_seed(0)
    policy = Pricer()
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.02)

    with cramtorch.Recorder("pricing_store", seed=0) as recorder:
        for _ in range(steps):
            visitors = torch.randn(batch_size, len(TASTE))
            prices = recorder.act(policy, visitors)
            revenues = prices * chance_of_sale(visitors, prices).bernoulli()  # your sales go here
            recorder.observe(revenues)

            optimizer.zero_grad()
            (-(revenues - revenues.mean()) * policy(visitors).log_prob(prices)).mean().backward()
            optimizer.step()

    result = cramtorch.evaluate("pricing_store", policy)
    final, visitors = cramtorch.load_policy("pricing_store", policy), torch.randn(500_000, len(TASTE))
    prices, headline = final(visitors).sample(), result.headline
    truth = float((prices * chance_of_sale(visitors, prices)).mean())
    print(f"{result}\n\nEstimate {headline.value:.2f}, 95% interval {headline.ci_low:.2f} to {headline.ci_high:.2f}.")
    print(f"True value {truth:.2f} a visitor, on {len(visitors):,} new ones.")
    return result, truth


if __name__ == "__main__":
    main()
