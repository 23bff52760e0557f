//! What nodes do under crashes, outages and overload.

mod database_outage;
mod failover;
mod mixed_load;
mod open_files;
mod overload;
mod restarts;
mod restores;
mod uploads;
