"""`SlotEnv` in plain NumPy, one episode at a time."""

import numpy as np


class SlotEnv:
    def __init__(self, num_users: int, rate: float, mean_snr: float) -> None:
        self.num_users, self.sinr, self.mean_snr = num_users, 2**rate - 1, mean_snr
        self.rng = np.random.default_rng(0)

    def reset(self) -> np.ndarray:
        self.snr = self.rng.exponential(self.mean_snr, self.num_users)
        self.chain, self.sums = [], [0.0]
        for user in np.sort(self.snr).tolist():
            if user >= self.sinr * (1 + self.sums[-1]):
                self.chain.append(user)
                self.sums.append(self.sums[-1] + user)
        self.remaining, self.budget, self.last, self.total = len(self.chain), np.inf, np.inf, 0.0
        return self.mask()

    def mask(self) -> np.ndarray:
        if self.remaining == 0:
            return np.zeros(self.num_users, bool)
        ceiling = self.budget - 1 - self.sums[self.remaining - 1]
        return (
            (self.snr < self.last)
            & (self.snr >= self.chain[self.remaining - 1])
            & (self.snr <= ceiling)
        )

    def step(self, action: int) -> tuple[np.ndarray, float, bool]:
        self.last = float(self.snr[action])
        reward = np.log2(1 + self.last / (1 + self.total))
        self.budget = min(self.budget - self.last, self.last / self.sinr)
        self.total, self.remaining = self.total + self.last, self.remaining - 1
        return self.mask(), reward, self.remaining == 0


def play(env: SlotEnv, episodes: int) -> np.ndarray:
    """Each episode's return, always taking the first allowed user."""
    returns = np.zeros(episodes)
    for episode in range(episodes):
        mask = env.reset()
        over = not mask.any()
        while not over:
            mask, reward, over = env.step(mask.argmax())
            returns[episode] += reward
    return returns
