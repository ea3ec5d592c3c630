from .from_arrays import log_from_arrays as log_from_arrays
from .from_arrays import log_from_positions as log_from_positions
from .log import Log as Log
from .read import read_log as read_log
from .write import write_log as write_log
