//! Imports a vendor's licenses from another system. The whole file is read and checked first, and then written a
//! few keys at a time. Each key is written whole, and an existing license is left alone, so an interrupted run can
//! be repeated. Between the steps, the rows are on disk.

mod commit;
mod differences;
mod disk;
mod group;
mod plan;
mod read;
mod report;
mod row;
mod run;

pub use differences::ImportDifference;
pub use disk::copy_to_temporary_file;
pub use read::{DateOrder, ImportFiles, ImportOptions, lemon_squeezy_instance};
pub use report::{FileKind, ImportProblem, ImportReport};

use ledger_store::{Clock, Database, Jobs, Store, Writer};

/// Imports other systems' files.
#[derive(Clone)]
pub struct Importer {
    database: Database,
    writer: Writer,
    jobs: Jobs,
    clock: Clock,
}

impl Importer {
    pub fn new(store: &Store) -> Self {
        Self {
            database: store.database.clone(),
            writer: store.writer.clone(),
            jobs: store.jobs.clone(),
            clock: store.clock.clone(),
        }
    }
}
