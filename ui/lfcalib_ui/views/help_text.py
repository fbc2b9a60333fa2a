"""What Help shows for each page."""

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QDialog, QTextBrowser, QWidget

from lfcalib_ui.widgets.building import button, column, row

_PAGES = (
    """### Set up
1. Choose the stage and the camera, and **Connect**. With no rig at hand, **Use the simulator**.
2. Jog until the point source's pattern is near the middle of the frame. **Auto** finds the exposure.
3. At each depth that you want, **Add this z to the plan**.

Alt with the arrow keys jogs x and y; Alt with Page Up or Page Down jogs z. Esc stops the stage from any page.
The run asks for a white and a dark frame, unless you take them here.""",
    """### Plan
A first run needs only the **depths**. All else is measured, or has a default. **Examples** has whole recipes:
those named *demo* run on the simulator.

- A **voxel** is a position of the source. Neighbouring voxels move its image by one pixel.
- The **cell** is one period of the lens array. A run visits each of its voxels at each depth.
- The **window** is the patch of each frame that is kept. All windows together are **H**.
- The **step** is the stage's move from voxel to voxel. The **closure test** measures it over a whole cell.""",
    """### Acquire
**Start** first gives the rig a **check-up**. A check that fails stops the run, with its picture and what to do.

Then **H′** fills in. It should be smooth: straight seams in line with the blue ticks mean a wrong step.

After each depth comes its **proof**: H must predict fresh frames from other cells.

- **✓ proven**: it does, and every check was made.
- **? unproven**: no problem was found, but a check was left out. The details say which.
- **✗ FAILED**: do not use this depth; measure it again.

Click a depth to see it; click the one being scanned to follow the scan again. A stopped run can always be resumed.""",
    """### Inspect
Open or drop any PSF, finished or not. **Check** judges it.

- **Reconstruct** turns raw frames into volumes. Drag on the frame to do only a part. A computed PSF needs a white
  frame, and near a microscope's focal plane **Anti-alias**.
- **Proof** shows the fresh frame that H predicted worst.
- **Compute and compare** makes a PSF from the optics, and holds the open one against it.

The wheel zooms a picture, and a double click fits it.""",
)


def show_help(parent: QWidget, page: int) -> QDialog:
    """It does not block the window."""
    dialog, text = QDialog(parent), QTextBrowser()
    dialog.setWindowTitle("lfcalib help")
    dialog.setAttribute(Qt.WA_DeleteOnClose)
    text.setMarkdown(_PAGES[page])
    dialog.setLayout(column(text, row(None, button("Close", dialog.close)), margin=10))
    dialog.resize(620, 400)
    dialog.show()
    return dialog
