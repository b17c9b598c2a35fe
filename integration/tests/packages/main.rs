//! What `make package` builds, and the chart.

mod archives;
mod chart;
mod installer;
mod monitoring;
mod versions;
