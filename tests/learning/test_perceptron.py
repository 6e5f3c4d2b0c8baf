import numpy as np
import pytest

from dropel_tasks.perceptron import Adam, backward, forward


@pytest.mark.parametrize("smooth", [False, True])
def test_the_gradient_of_two_hidden_layers_matches_finite_differences(smooth):
    rng = np.random.default_rng(0)
    parameters = [rng.normal(size=shape) for shape in [(3, 5), 5, (5, 4), 4, (4, 2), 2]]
    inputs, slope = rng.normal(size=(20, 3)), rng.normal(size=(20, 2))
    gradients = backward(parameters, forward(parameters, inputs, smooth), slope)
    for part, gradient in zip(parameters, gradients, strict=True):
        for at in np.ndindex(part.shape):
            part[at] += 1e-6
            above = forward(parameters, inputs, smooth).output
            part[at] -= 1e-6
            change = above - forward(parameters, inputs, smooth).output
            assert gradient[at] == pytest.approx(np.sum(slope * change) / 1e-6, rel=1e-3, abs=1e-3)


def test_under_a_steady_slope_adam_moves_by_its_rate_whatever_the_scale():
    adam = Adam([np.ones((1, 2)), np.ones(1)])
    for _ in range(20):
        adam.step([np.array([[1e-3, -1e3]]), np.zeros(1)], rate=0.01)
    assert adam.parameters[0] == pytest.approx(np.array([[0.8, 1.2]]), abs=1e-4)
    assert adam.parameters[1] == 1
