//! Two promises to the users of every release in `releases/`: its data stays usable, and its public names stay.
//!
//! `scripts/pin-release NAME [BINARY]` adds a release. A release's folder is never edited or recorded again.

mod comparison;
mod dropped_items;
mod exchange;
mod record;
mod release;
mod stored_data;
mod surface;
mod upgrade;

use std::fs;
use std::path::{Path, PathBuf};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// A folder's entries, sorted.
fn paths_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    paths.sort();
    paths
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The text of all files with this extension, at any depth under a folder of the repository.
fn sources(folder: impl AsRef<Path>, extension: &str) -> String {
    let text_of = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => sources(path, extension),
        Some(found) if found == extension => read(&path),
        _ => String::new(),
    };
    paths_in(&Path::new(REPOSITORY).join(folder)).into_iter().map(text_of).collect()
}
