"""Train a policy on 64 simulated robots at once. The guard keeps every one clear while it learns."""

import jax
import jax.numpy as jnp
import optax

import mfcbf_jax as mf

plant, key = mf.velocity_plant(2, lag=0.05, period=0.02), jax.random.key(0)
model = mf.guard_model(
    mf.learn_certificate(mf.record_plant(plant, jnp.zeros(2), key), mf.Settings(learner=None))
)
barriers, goal = [mf.sphere([0.0, 0.0], 0.2), mf.joint_limits(-0.8, 0.8)], jnp.array([0.5, 0.3])


def episodes(weights: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean distance from the goal, and the least h. A robot that arrives is put back, and goes again."""

    def tick(carry: tuple, _: None) -> tuple:
        robot, guard, q = carry
        guard, u, info = mf.guard.step(model, guard, q, jnp.tanh(weights @ jnp.append(q, 1)), barriers)
        robot, q, _ = plant.step(robot, u)
        distance = jnp.linalg.norm(q - goal)
        done = distance < 0.01
        robot, q = jax.tree.map(lambda new, old: jnp.where(done, new, old), (fresh, start), (robot, q))
        return (robot, mf.guard.reset(model, guard, barriers, done), q), (distance, info.h_min)

    fresh = plant.init(start, key)
    distance, h = jax.lax.scan(tick, (fresh, mf.guard.init(model, barriers), start), length=60)[1]
    return distance.mean(), h.min()


@jax.jit
def train(weights: jax.Array, memory: optax.OptState, key: jax.Array) -> tuple:
    starts = jax.random.uniform(key, (64, 2), minval=jnp.array([-0.7, 0.25]), maxval=0.7)
    (cost, h), slopes = jax.vmap(jax.value_and_grad(episodes, has_aux=True), (None, 0))(weights, starts)
    change, memory = optimiser.update(slopes.mean(0), memory)
    return weights + change, memory, cost.mean(), h.min()


optimiser, weights = optax.adam(0.2), jax.random.normal(key, (2, 3))
memory, history = optimiser.init(weights), []
for own_key in jax.random.split(key, 30):
    weights, memory, *result = train(weights, memory, own_key)
    history.append(result)
costs, least_h = jnp.array(history).T
print(
    f"The cost fell from {costs[0]:.2f} to {costs[-1]:.2f}. The least h in training was {least_h.min():.4f}."
)
