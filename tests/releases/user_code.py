"""What a user wrote, and stored models name. Like a user's module, it never changes."""

import numpy as np
from scipy.special import expit

from skbilevel import Loss


class PseudoHuber(Loss):
    """A loss with a parameter, and with only the methods that are required."""

    def __init__(self, width):
        self.width = width

    def __repr__(self):
        return f"PseudoHuber({self.width})"

    def value(self, margins, target):
        return self.width * (np.hypot(self.width, margins - target) - self.width)

    def gradient(self, margins, target):
        return self.width * (margins - target) / np.hypot(self.width, margins - target)

    def curvature(self, margins, target):
        return (self.width / np.hypot(self.width, margins - target)) ** 3


class Gamma(Loss):
    """A loss with a link and a domain."""

    def __repr__(self):
        return "Gamma()"

    def value(self, margins, target):
        return target * np.exp(-margins) + margins - np.log(target) - 1

    def gradient(self, margins, target):
        return 1 - target * np.exp(-margins)

    def curvature(self, margins, target):
        return target * np.exp(-margins)

    def predict(self, margins):
        return np.exp(margins)

    def link(self, prediction):
        return np.log(prediction)

    def check_target(self, target):
        if (target <= 0).any():
            raise ValueError("y must be positive.")


class Logistic(Loss):
    """A classifier's loss."""

    def __repr__(self):
        return "Logistic()"

    def value(self, margins, target):
        return np.logaddexp(0, -target * margins)

    def gradient(self, margins, target):
        return -target * expit(-target * margins)

    def curvature(self, margins, target):
        return expit(target * margins) * expit(-target * margins)
