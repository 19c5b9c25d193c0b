"""The figures of `tdbem plot`. Each `draw_` function fills one Matplotlib Axes, a panel.

- `histories`: curves over time. `space_time`: colour maps over time and position.
- `bodies_2d`, `bodies_3d`: the deformed bodies. `scene` and `obstacles` say where they are drawn,
  and `rendering` shades them in 3D. `maps_3d`: contacts and cracks, seen along their normal.
- `figures` composes panels, `legends` labels them, and `saving` writes the file.
"""
