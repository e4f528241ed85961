"""A result in words: the sheet's headline, and the table that a notebook shows."""

import base64
import html
from io import BytesIO
from typing import Any

import numpy as np

from ot_firedrake.io.picture import sides
from ot_firedrake.motion.kinematics import jacobian_determinant
from ot_firedrake.pictures.animation import longest_vector, write_gif
from ot_firedrake.pictures.scene import Scene

_SETTINGS = "model", "discretisation", "scheme", "boundary", "regulariser", "steps", "beta", "gamma", "delta", "method"
_SETTINGS_IF_ON = "diffusion", "source"
_CONVEX_SETTINGS = "steps", "tol", "method"


def number(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.3g}"


def size(shape: tuple[int, ...]) -> str:
    return sides(shape) + (" pixels" if len(shape) == 2 else " voxels")


def status(report: dict[str, Any]) -> str:
    verdict = "Converged" if report.get("converged") else "NOT CONVERGED"
    return f"{verdict}: {report['reason']}" if report.get("reason") else verdict


def warnings(report: dict[str, Any]) -> list[str]:
    """Return the warnings, but for the one that `status` already gives."""
    repeated = f"not converged: {report.get('reason')}"
    return [str(text) for text in report.get("warnings", ()) if text != repeated]


def settings(report: dict[str, Any]) -> str:
    parameters, distance = report.get("parameters", {}), report.get("distance")
    keys = [*_SETTINGS, *filter(parameters.get, _SETTINGS_IF_ON)] if distance is None else _CONVEX_SETTINGS
    values = {key: parameters[key] for key in keys if parameters.get(key) is not None}
    words = [f"{key} {number(value) if isinstance(value, float) else value}" for key, value in values.items()]
    return ", ".join(words if distance is None else [f"Wasserstein distance {distance:.5g}", *words])


def summary_html(scene: Scene) -> str:
    """Return the animation beside a table of the main figures."""
    animation = BytesIO()
    write_gif(animation, scene, longest=360)
    report = scene.report
    misfit = report.get("misfit") or {}
    rows = [
        ("Status", status(report)),
        *(("Warning", text) for text in warnings(report)),
        ("Size", f"{size(scene.shape)}, {scene.steps} steps"),
        ("Objective", number(report.get("objective"))),
        ("RMS misfit", f"{number(misfit.get('initial'))} at first, {number(misfit.get('final'))} at the end"),
        ("Largest displacement", f"{number(longest_vector(scene.flow))} pixels"),
        ("Folded pixels", f"{100 * np.mean(jacobian_determinant(scene.flow, scene.periodic) <= 0):.3g}%"),
        ("Seconds", number(report.get("seconds"))),
        ("Parameters", settings(report)),
        *(("Note", note) for note in report.get("notes", ()) if note not in report.get("warnings", ())),
    ]
    cells = "".join(
        f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for label, value in rows
    )
    source = "data:image/gif;base64," + base64.b64encode(animation.getvalue()).decode()
    return (  # the two classes keep MathJax from reading dollars in file names as formulae
        '<div class="tex2jax_ignore mathjax_ignore" style="display:flex;flex-wrap:wrap;gap:1em;align-items:start">'
        f'<img alt="The morph" src="{source}"><table>{cells}</table></div>'
    )
