"""Learn which three of 40 items to show, and in what order. The users are simulated, so the truth is known."""

import torch
from torch import nn

import cramtorch

N_FEATURES, N_ITEMS = 6, 40
TASTES = torch.randn(N_FEATURES, N_ITEMS, generator=torch.Generator().manual_seed(1))
# The chance that a user looks at each place.
ATTENTION = torch.tensor([1.0, 0.6, 0.4])


def draw_users(n_rows):
    """Their features, and the items that are in stock for each."""
    return torch.randn(n_rows, N_FEATURES), torch.rand(n_rows, N_ITEMS) < 0.8


def click_chances(users, slates):
    """(rows, places)."""
    return (0.5 * users @ TASTES - 2).sigmoid().gather(1, slates) * ATTENTION


def main(steps=60, batch_size=200):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(N_FEATURES, 32), nn.ReLU(), nn.Linear(32, N_ITEMS))
    policy = cramtorch.PlackettLuce(network, k=len(ATTENTION))
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.01)

    with cramtorch.Recorder("slate_store", seed=0) as recorder:
        for _ in range(steps):
            users, in_stock = draw_users(batch_size)
            slates = recorder.act(policy, users, available=in_stock)
            clicks = click_chances(users, slates).bernoulli().sum(1)  # your users' clicks go here
            recorder.observe(clicks)

            optimizer.zero_grad()
            (-(clicks - clicks.mean()) * policy(users, in_stock).log_prob(slates)).mean().backward()
            optimizer.step()

    result = cramtorch.evaluate("slate_store", policy)
    final, (users, in_stock) = cramtorch.load_policy("slate_store", policy), draw_users(50_000)
    truth, headline = float(click_chances(users, final(users, in_stock).sample()).sum(1).mean()), result.headline
    print(f"{result}\n\nEstimate {headline.value:.3f}, 95% interval {headline.ci_low:.3f} to {headline.ci_high:.3f}.")
    print(f"True value {truth:.3f} clicks a slate, on {len(users):,} new users.")
    return result, truth


if __name__ == "__main__":
    main()
