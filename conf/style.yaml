style:
  width: 3.5  # inches: one IEEE column
  height: 2.9
  font_size: 8  # points
  dpi: 300
  sheet: null  # a Matplotlib style, by name or file
