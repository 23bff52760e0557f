//! Verification of a bundle, with no database.
//!
//! A replay needs each stream's state, so the entries are partitioned by stream into temporary files, and each of
//! those is replayed on its own. Memory then does not grow with the log.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use ledger_domain::BrandId;
use ledger_projections::Rows;
use ledger_store::{Entry, Error, Progress, Result};

use super::report::{ProblemKind, VerificationReport};
use super::stream::StreamCheck;
use super::tree::TreeCheck;
use super::{TrustAnchors, normalize_note};
use crate::proofs::brand_of;
use crate::{BundleFile, VerifierKey, leaf_hash};

const LINE_BYTES_MAX: u64 = 1 << 20;
const PARTITION_BYTES: u64 = 48 << 20;
const PARTITIONS_MAX: u64 = 900;

/// Verifies the bundle in `folder`, and blocks meanwhile. An error means that the verification could not finish, and
/// says nothing about the log.
pub fn verify_bundle(
    folder: &Path,
    anchors: TrustAnchors,
    progress: &Progress,
) -> Result<VerificationReport> {
    let path = |file: BundleFile| folder.join(file.name());
    let failed =
        |file| move |error| Error::Internal(format!("cannot read {}: {error}", path(file).display()));
    let read = |file| {
        let text = File::open(path(file)).and_then(|opened| io::read_to_string(opened.take(LINE_BYTES_MAX)));
        text.map_err(failed(file))
    };
    let unusable = |why| failed(BundleFile::VerifierKey)(io::Error::other(format!("it {why}")));

    let mut report = VerificationReport::default();
    report.add_note("Not checked, since a bundle does not hold them: the read models and the vault.");
    let key: VerifierKey = match anchors.key {
        Some(key) => key,
        None => {
            report.add_note("The bundle's own verifier key was trusted. Pass one that you got another way.");
            read(BundleFile::VerifierKey)?.parse().map_err(unusable)?
        }
    };
    let brand = key
        .brand()
        .ok_or_else(|| Error::Internal("the verifier key is not one of a brand's log".to_owned()))?;
    let note = normalize_note(&read(BundleFile::Checkpoint)?);
    let own = report.open_checkpoint(&key, &note, "the bundle's checkpoint");
    // The key is for another brand's log. Going on would report every entry, and bury that one cause.
    if own.is_none() && brand_of(&note).is_some_and(|other| other != brand) {
        return Ok(report);
    }
    let mut tree = TreeCheck::new(brand);
    tree.expect(own);
    match anchors.checkpoint {
        Some(note) => tree.expect_auditors_checkpoint(&key, &note),
        None => report.add_note(
            "No earlier checkpoint was given, so a log that was rewritten and signed again would pass.",
        ),
    }

    let checked = File::open(path(BundleFile::Entries))
        .and_then(|file| check_entries(file, brand, &mut tree, progress));
    let replayed = checked.map_err(failed(BundleFile::Entries))?;
    let size = own.map_or(tree.next_position(), |own| own.head.size);
    report.merge(tree.finish(size));
    report.merge(replayed);
    Ok(report)
}

fn check_entries(
    file: File,
    brand: BrandId,
    tree: &mut TreeCheck,
    progress: &Progress,
) -> io::Result<VerificationReport> {
    let bytes = file.metadata()?.len();
    progress.start("Verifying", 2 * bytes);
    let in_temporary_files =
        |error| io::Error::other(format!("the temporary files failed (set TMPDIR): {error}"));
    let partitions = (0..bytes.div_ceil(PARTITION_BYTES).clamp(1, PARTITIONS_MAX))
        .map(|_| tempfile::tempfile().map(BufWriter::new));
    let (mut partitions, hasher) =
        (partitions.collect::<io::Result<Vec<_>>>().map_err(in_temporary_files)?, RandomState::new());

    for_each_line(file, progress, |line, entry| match entry.filter(|entry| entry.brand == brand) {
        Some(entry) => {
            tree.push(&entry, leaf_hash(line), |_, _| {});
            let partition = hasher.hash_one(&entry.stream) as usize % partitions.len();
            [line, b"\n"]
                .iter()
                .try_for_each(|part| partitions[partition].write_all(part))
                .map_err(in_temporary_files)
        }
        None => {
            tree.diverge(
                ProblemKind::Malformed,
                tree.next_position(),
                "this line is not an entry of the log",
            );
            Ok(())
        }
    })?;

    let mut report = VerificationReport::default();
    for partition in partitions {
        let mut partition = partition.into_inner().map_err(|error| in_temporary_files(error.into_error()))?;
        partition.rewind()?;
        let mut streams = HashMap::new();
        for_each_line(partition, progress, |_, entry| {
            let entry = entry.ok_or_else(|| io::Error::other("a temporary file was damaged"))?;
            let name = (entry.stream_type.clone(), entry.stream.clone());
            if let Some(check) =
                streams.entry(name).or_insert_with(|| StreamCheck::start(&entry, &mut report))
            {
                check.push(&entry, &mut Rows::default(), &mut report);
            }
            Ok(())
        })?;
    }
    Ok(report)
}

/// A byte-order mark, a carriage return and a blank line cannot be part of an entry, so they are passed over.
fn for_each_line(
    file: File,
    progress: &Progress,
    mut visit: impl FnMut(&[u8], Option<Entry>) -> io::Result<()>,
) -> io::Result<()> {
    let (mut file, mut line) = (BufReader::with_capacity(1 << 18, file), Vec::new());
    while let bytes @ 1.. = (&mut file).take(LINE_BYTES_MAX).read_until(b'\n', &mut line)? {
        progress.advance(bytes);
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if !text.is_empty() {
            visit(text, str::from_utf8(text).ok().and_then(|text| Entry::from_line(text).ok()))?;
        }
        line.clear();
    }
    Ok(())
}
