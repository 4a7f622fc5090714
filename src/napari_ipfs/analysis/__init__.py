"""Measures whether a run stayed in focus, from its run folder.

- `visits` is the one judgement of each visit's focus, and `image_review` checks the images.
- `run_analysis` gathers the results, `verdict` puts them into words, and `report` shows them.
- `samples` and `markers` fill each `kymograph` with the sharpness that `stack` reads.
  `measure_stacks` does so for a whole run, with `schedulers`, and `stack_queue` for the viewer.
- `sheets` draws frames as one labelled picture, and `movie` with `movie_layout` as an MP4 file.
- `run_status` tells the state of a run that may be going on.
"""

from napari_ipfs.analysis.image_review import ImageReview as ImageReview
from napari_ipfs.analysis.kymograph import Kymograph as Kymograph
from napari_ipfs.analysis.markers import MarkerKymographs as MarkerKymographs
from napari_ipfs.analysis.measure_stacks import focus_errors
from napari_ipfs.analysis.movie import write_movie
from napari_ipfs.analysis.report.writing import write_report
from napari_ipfs.analysis.run_analysis import RunAnalysis as RunAnalysis
from napari_ipfs.analysis.run_status import RunStatus as RunStatus
from napari_ipfs.analysis.run_status import read_status as read_status
from napari_ipfs.analysis.sheets import Tile as Tile
from napari_ipfs.analysis.sheets import contact_sheet as contact_sheet
from napari_ipfs.analysis.sheets import encode_image as encode_image
from napari_ipfs.analysis.sheets import shrink as shrink
from napari_ipfs.analysis.stack import FEWEST_PLANES as FEWEST_PLANES
from napari_ipfs.analysis.stack_queue import PIXELS_PER_BATCH as PIXELS_PER_BATCH
from napari_ipfs.analysis.stack_queue import StackQueue as StackQueue
from napari_ipfs.analysis.thinning import ThinLine as ThinLine
from napari_ipfs.analysis.thinning import thin_line as thin_line
from napari_ipfs.analysis.verdict import Verdict as Verdict
from napari_ipfs.analysis.verdict import verdict_of as verdict_of
from napari_ipfs.analysis.visits import Judgement as Judgement
from napari_ipfs.analysis.visits import Reason as Reason
from napari_ipfs.analysis.visits import VisitTable as VisitTable
from napari_ipfs.analysis.visits import describe_visit as describe_visit
from napari_ipfs.analysis.visits import focus_by_visit
from napari_ipfs.analysis.visits import latest_visits as latest_visits

# Only these are public. The names above that are not listed serve our other packages.
__all__ = ["focus_by_visit", "focus_errors", "write_movie", "write_report"]
