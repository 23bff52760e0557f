//! Postgres's log, kept to a bounded size. Its own collector bounds logs by age only.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use anyhow::{Context, Result};

use crate::folder::Folder;

const CURRENT: &str = "postgres.log";
const PREVIOUS: &str = "postgres.log.1";
const LOG_BYTES_MAX: u64 = 1 << 20;
const TAIL_LINES_MAX: usize = 8;

pub fn open(folder: &Folder) -> Result<File> {
    folder.open(CURRENT)
}

/// Copies and truncates, because Postgres keeps the file open.
pub fn rotate_if_full(folder: &Folder) -> Result<()> {
    let mut current = open(folder)?;
    if current.metadata()?.len() <= LOG_BYTES_MAX {
        return Ok(());
    }
    let mut previous = folder.open(PREVIOUS)?;
    previous
        .set_len(0)
        .and_then(|()| io::copy(&mut newest_part(&mut current)?, &mut previous))
        .and_then(|_| current.set_len(0))
        .with_context(|| format!("cannot rotate {CURRENT}"))
}

/// The log's last lines, to explain a failure.
pub fn tail(folder: &Folder) -> String {
    let path = folder.path().join(CURRENT);
    let mut bytes = Vec::new();
    if let Err(error) = open(folder).and_then(|mut log| Ok(newest_part(&mut log)?.read_to_end(&mut bytes)?)) {
        return format!("{} is unreadable: {error:#}", path.display());
    }
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().collect();
    format!(
        "{} ends with:\n{}",
        path.display(),
        lines[lines.len().saturating_sub(TAIL_LINES_MAX)..].join("\n")
    )
}

fn newest_part(log: &mut File) -> io::Result<impl Read> {
    log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_BYTES_MAX)))?;
    Ok(log.take(LOG_BYTES_MAX))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;

    use super::*;

    #[test]
    fn a_full_log_keeps_its_newest_part_and_its_writer() {
        let data_dir = tempfile::tempdir().unwrap();
        let folder = Folder::create(data_dir.path()).unwrap();
        let mut writer = open(&folder).unwrap();
        for _ in 0..2 {
            write!(writer, "{}newest", "old\n".repeat(LOG_BYTES_MAX as usize)).unwrap();
            rotate_if_full(&folder).unwrap();
        }
        write!(writer, "after").unwrap();
        rotate_if_full(&folder).unwrap();

        let previous = fs::read_to_string(folder.path().join(PREVIOUS)).unwrap();
        assert_eq!(previous.len() as u64, LOG_BYTES_MAX);
        assert!(previous.ends_with("newest"));
        assert!(tail(&folder).ends_with("ends with:\nafter"));
    }
}
