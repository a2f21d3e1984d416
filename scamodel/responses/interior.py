"""A primal-dual interior-point method that solves many small subproblems of one template at once.

It takes logarithms, log-determinants and squares in the objective, under linear and semidefinite limits:
per-antenna, soft-shaping and peak-power limits among them. Every logarithm and every limit is a cone
constraint S(u) >= 0 with a dual Z. The central path is S Z = (w + mu) I, where w is the logarithm's
weight and zero for a limit, so one Newton system (the HKM direction) serves both.
"""

from dataclasses import dataclass

import numpy as np

from scamodel.algebra import linalg
from scamodel.algebra.linalg import adjoint, hermitian_part
from scamodel.responses.affine import Affine
from scamodel.responses.form import Form
from scamodel.responses.scaling import Numbers, Scaled, Scaler
from scamodel.responses.template import Request

_MOST_COORDINATES = 300
_LARGEST = 1_000_000  # dense entries per subproblem


@dataclass
class _Cone:
    """Blocks of S(u) = offset + sum_k u_k slopes[k], as Hermitian matrices of one size.

    Shapes: slopes (rows, coordinates, blocks, m, m); offset (rows, blocks, m, m); weight (rows, blocks, 1, 1).
    """

    slopes: np.ndarray
    offset: np.ndarray
    weight: np.ndarray

    def __post_init__(self) -> None:
        self.is_scalar = self.offset.shape[-1] == 1
        self.eye = np.eye(self.offset.shape[-1], dtype=self.offset.dtype)
        self.flat = self._real(self.slopes, 2)
        self.times = np.multiply if self.is_scalar else np.matmul

    @staticmethod
    def _real(array: np.ndarray, leading: int) -> np.ndarray:
        return np.ascontiguousarray(array).reshape(*array.shape[:leading], -1).view(float)

    def apply(self, u: np.ndarray) -> np.ndarray:
        return (u[:, None] @ self.flat).view(self.offset.dtype).reshape(self.offset.shape)

    def pull(self, dual: np.ndarray) -> np.ndarray:
        return (self.flat @ self._real(dual, 1)[..., None])[..., 0]

    def whitener(self, matrices: np.ndarray) -> np.ndarray:
        return matrices**-0.5 if self.is_scalar else linalg.inverse(linalg.cholesky(matrices))

    def schur(self, inverse: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """Re tr(A_k S^-1 A_l Z) for all k and l."""
        if self.is_scalar:
            return (self.flat * (inverse * dual).reshape(len(dual), 1, -1)) @ self.flat.swapaxes(1, 2)
        rows, count, blocks, m, _ = self.slopes.shape
        half = self.slopes.transpose(0, 2, 1, 3, 4).reshape(rows, blocks, count * m, m) @ dual
        half = half.reshape(rows, blocks, count, m, m).swapaxes(2, 3).reshape(rows, blocks, m, count * m)
        whole = (inverse @ half).reshape(rows, blocks, m, count, m).transpose(0, 3, 1, 2, 4)
        return self._real(whole, 2) @ self.flat.swapaxes(1, 2)

    def room(self, whiteners: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """One over the longest step that keeps the stacked S and Z in the cone."""
        turned = self.times(self.times(whiteners, moves), adjoint(whiteners))
        lowest = turned if self.is_scalar else np.linalg.eigvalsh(np.nan_to_num(turned))
        return -lowest.reshape(2, moves.shape[1], -1).min(axis=(0, 2))


class InteriorPoint:
    name = "batched interior point"

    def __init__(self, form: Form) -> None:
        self._form = form
        self._scaler: Scaler | None = None

    @classmethod
    def match(cls, form: Form) -> "InteriorPoint | None":
        if form.has_soft_limits or len(form.outer) < len(form.atoms) or form.size > _MOST_COORDINATES:
            return None
        if any(atom.op not in ("log", "log_det") and atom not in form.squares for atom in form.atoms):
            return None
        nodes = [atom.args[0] for atom in form.atoms] + [limit.node for limit in form.template.limits]
        is_small = form.size * sum(node.size for node in nodes) <= _LARGEST
        is_flat = all(len(limit.node.shape) == 2 for limit in form.template.limits if limit.kind == "psd")
        return cls(form) if is_small and is_flat else None

    def __call__(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        self._scaler = self._scaler or Scaler(self._form)
        scaled = self._scaler(request, smallest=1.0)
        solution, is_found = _solve(*self._assemble(self._scaler, scaled), scaled.centre, request.accuracy)
        return self._scaler.response(scaled, solution), is_found

    def _assemble(
        self, scaler: Scaler, scaled: Scaled
    ) -> tuple[np.ndarray, np.ndarray, list[_Cone], np.ndarray, np.ndarray]:
        """The Hessian and gradient at zero of the quadratic part, the cones, and E, e of E u + e = 0."""
        form, (count, size) = self._form, scaled.centre.shape
        hessian = scaled.tau[:, None] * np.eye(size) + (0 if scaled.metric is None else scaled.metric)
        gradient = scaled.cost[:, :size] - (hessian @ scaled.centre[..., None])[..., 0]
        blocks: dict[int, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}
        equations, targets = [np.zeros((count, 0, size))], [np.zeros((count, 0))]

        def add_cone(affine: Affine, numbers: Numbers, m: int, weight: np.ndarray, sign: int = 1) -> None:
            slopes = (
                affine.dense(sign * numbers.coefficients, size).swapaxes(1, 2).reshape(count, size, -1, m, m)
            )
            parts = hermitian_part(slopes), hermitian_part(sign * numbers.offset.reshape(count, -1, m, m))
            slopes, offset = (part.real if m == 1 else part for part in parts)
            is_void = (
                ~slopes.any(axis=(1, 3, 4)) & ~offset.any(axis=(2, 3)) & (weight == 0)
            )  # 0 >= 0 has no interior
            blocks.setdefault(m, []).append(
                (slopes, offset + is_void[..., None, None] * np.eye(m), weight[..., None, None])
            )

        for atom, (affine,), (numbers,) in zip(form.atoms, scaler.arguments, scaled.arguments):
            weight = scaled.cost[:, form.span(atom)]
            if atom in form.squares:
                matrix = affine.dense(numbers.coefficients, size)
                weighted = (
                    2 * adjoint(matrix) * np.repeat(weight, affine.offset.size // atom.size, axis=1)[:, None]
                )
                hessian = hessian + (weighted @ matrix).real
                gradient = gradient + (weighted @ numbers.offset[..., None]).real[..., 0]
            else:
                add_cone(affine, numbers, 1 if atom.op == "log" else atom.args[0].shape[0], -weight)
        for limit, affine, numbers in zip(form.template.limits, scaler.limits, scaled.limits):
            if limit.kind == "zero":
                for part in (np.real, np.imag)[: 1 + limit.node.complex]:
                    equations.append(part(affine.dense(numbers.coefficients, size)))
                    targets.append(part(numbers.offset))
            elif limit.kind == "psd":
                add_cone(affine, numbers, limit.node.shape[0], np.zeros((count, 1)))
            else:
                add_cone(affine, numbers, 1, np.zeros((count, limit.node.size)), sign=-1)
        cones = []
        for same in blocks.values():
            slopes, offset, weight = (np.concatenate(part, axis=-3) for part in zip(*same))
            dtype = np.result_type(slopes, offset)
            cones.append(_Cone(slopes.astype(dtype), offset.astype(dtype), weight))
        return hessian, gradient, cones, np.concatenate(equations, axis=1), np.concatenate(targets, axis=1)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(left), -1)).real


def _solve(
    hessian: np.ndarray,
    gradient: np.ndarray,
    cones: list[_Cone],
    equations: np.ndarray,
    targets: np.ndarray,
    start: np.ndarray,
    accuracy: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Mehrotra's predictor and corrector. Returns each row's best iterate, and whether it is accurate."""
    count, size = start.shape
    u, prices = start.copy(), np.zeros(targets.shape)
    pairs = []  # per cone, S and Z stacked
    for cone in cones:
        values, basis = linalg.eigh(cone.apply(u) + cone.offset)
        values = np.maximum(values, 1)
        pairs.append(
            np.stack([linalg.from_spectrum(v, basis) for v in (values, (cone.weight[..., 0] + 1) / values)])
        )
    degree = max(sum(cone.offset.shape[1] * cone.offset.shape[2] for cone in cones), 1)
    system = np.zeros((count, size + targets.shape[1], size + targets.shape[1]))
    system[:, size:, :size], system[:, :size, size:] = equations, equations.swapaxes(1, 2)
    system[:, size:, size:] = -1e-12 * np.eye(targets.shape[1])  # equations may repeat
    wanted = max(accuracy**2, 1e-12)
    best, least, mu, idle = u.copy(), np.full(count, np.inf), np.full(count, 0.1), np.zeros(count)
    is_convex = np.all([(cone.weight >= 0).all(axis=(1, 2, 3)) for cone in cones], axis=0)

    for _ in range(60):
        slope = (hessian @ u[..., None])[..., 0] + gradient + (prices[:, None] @ equations)[:, 0]
        missed = (equations @ u[..., None])[..., 0] + targets
        gaps = [cone.apply(u) + cone.offset - pair[0] for cone, pair in zip(cones, pairs)]
        whiteners = [cone.whitener(pair) for cone, pair in zip(cones, pairs)]
        inverses = [cone.times(adjoint(w[0]), w[0]) for cone, w in zip(cones, whiteners)]
        unbalanced, infeasible, loss = slope, np.abs(missed).max(axis=1, initial=0), np.zeros(count)
        for cone, (primal, dual), gap, inverse in zip(cones, pairs, gaps, inverses):
            unbalanced = unbalanced - cone.pull(dual)
            infeasible = np.maximum(infeasible, np.abs(gap).max(axis=(1, 2, 3)))
            # S Z - w I costs its trace at a limit, and about its square over 2 w at a logarithm.
            off = cone.times(primal, dual) - cone.weight * cone.eye
            square = np.abs((off * off.swapaxes(-1, -2)).sum(axis=(2, 3)))
            loss += np.nan_to_num(square / (cone.weight[..., 0, 0] + np.sqrt(square))).sum(
                axis=1
            ) + 0 * _inner(inverse, inverse)
        error = np.maximum(
            np.maximum(loss, 1e-3 * np.abs(unbalanced).max(axis=1)), infeasible * wanted / min(wanted, 1e-10)
        )
        is_better = error < least
        idle = np.where(error < 0.5 * least, 0, idle + 1)
        best[is_better], least[is_better] = u[is_better], error[is_better]
        is_open = (least > wanted) & np.isfinite(error) & (idle < np.where(least < 1e-9, 2, 12))
        if not is_open.any():
            break

        system[:, :size, :size] = hessian + 1e-14 * np.eye(size)
        for cone, pair, inverse in zip(cones, pairs, inverses):
            system[:, :size, :size] += cone.schur(inverse, pair[1])
        safe = np.where(is_open[:, None, None], system, np.eye(system.shape[1]))

        target, seconds = np.zeros(count), [0.0] * len(cones)
        for is_corrector in (False, True):
            aims = [
                (cone.weight + target[:, None, None, None]) * inverse - second
                for cone, inverse, second in zip(cones, inverses, seconds)
            ]
            force = -slope
            for cone, pair, gap, inverse, aim in zip(cones, pairs, gaps, inverses, aims):
                force = force + cone.pull(aim - cone.times(cone.times(inverse, gap), pair[1]))
            right = np.where(is_open[:, None], np.concatenate([force, -missed], axis=1), 0)
            try:
                step = np.linalg.solve(safe, right[..., None])[..., 0]
            except np.linalg.LinAlgError:
                step = (np.linalg.pinv(np.nan_to_num(safe)) @ right[..., None])[..., 0]
            moves, room = [], np.zeros(count)
            for cone, pair, gap, inverse, aim, whitener in zip(cones, pairs, gaps, inverses, aims, whiteners):
                primal = cone.apply(step[:, :size]) + gap
                dual = hermitian_part(aim - cone.times(cone.times(inverse, primal), pair[1])) - pair[1]
                moves.append(np.stack([primal, dual]))
                room = np.maximum(room, cone.room(whitener, moves[-1]))
            length = np.where(
                is_open,
                np.minimum(
                    1, (np.where(room < 1.1, 0.99, 0.9) if is_corrector else 1) / np.maximum(room, 1e-9)
                ),
                0,
            )
            along = length[:, None, None, None]
            if not is_corrector:
                ahead = (
                    sum(_complementarity(c, p + along * m) for c, p, m in zip(cones, pairs, moves)) / degree
                )
                mu = sum(
                    _complementarity(cone, pair) for cone, pair in zip(cones, pairs)
                ) / degree + np.zeros(count)
                target = mu * np.clip(np.nan_to_num(ahead / mu) ** 2, 1e-3, 1)
                seconds = [
                    along * c.times(c.times(inv, m[0]), m[1]) for c, inv, m in zip(cones, inverses, moves)
                ]
        u, prices = u + length[:, None] * step[:, :size], prices + length[:, None] * step[:, size:]
        pairs = [np.where(along > 0, pair + along * move, pair) for pair, move in zip(pairs, moves)]
    return best, is_convex & (least <= max(wanted, 1e-9))


def _complementarity(cone: _Cone, pair: np.ndarray) -> np.ndarray:
    """The sum over the blocks of |tr(S Z) - w m|."""
    traces = (pair[0] * pair[1].conj()).real.sum(axis=(2, 3))
    return np.abs(traces - cone.weight[..., 0, 0] * pair.shape[-1]).sum(axis=1)
