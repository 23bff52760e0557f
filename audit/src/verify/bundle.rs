//! Verification of a bundle, with no database.
//!
//! A replay needs each stream's state, so the entries are dealt by stream into temporary files, and each of those is
//! replayed on its own. Memory then does not grow with the log.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use ledger_domain::BrandId;
use ledger_projections::Rows;
use ledger_store::{Entry, Error, Progress, Result};

use super::replay::StreamCheck;
use super::tree::TreeCheck;
use super::verdict::{Kind, Verdict};
use super::{Trusted, tidy_note};
use crate::proofs::brand_of;
use crate::{BundleFile, VerifierKey, leaf_hash};

const LINE_BYTES_MAX: u64 = 1 << 20;
const PILE_BYTES: u64 = 48 << 20;
const PILES_MAX: u64 = 900;

/// Blocks. An error means that the check broke off, and says nothing about the log.
pub fn verify_bundle(folder: &Path, trusted: Trusted, progress: &Progress) -> Result<Verdict> {
    let path = |file: BundleFile| folder.join(file.name());
    let failed =
        |file| move |error| Error::Internal(format!("cannot read {}: {error}", path(file).display()));
    let read = |file| {
        let text = File::open(path(file)).and_then(|opened| io::read_to_string(opened.take(LINE_BYTES_MAX)));
        text.map_err(failed(file))
    };
    let unusable = |why| failed(BundleFile::VerifierKey)(io::Error::other(format!("it {why}")));

    let mut verdict = Verdict::default();
    verdict.note("Not checked, since a bundle does not hold them: the read models and the vault.");
    let key: VerifierKey = match trusted.key {
        Some(key) => key,
        None => {
            verdict.note("The bundle's own verifier key was trusted. Pass one that you got another way.");
            read(BundleFile::VerifierKey)?.parse().map_err(unusable)?
        }
    };
    let brand = key
        .brand()
        .ok_or_else(|| Error::Internal("the verifier key is not one of a brand's log".to_owned()))?;
    let note = tidy_note(&read(BundleFile::Checkpoint)?);
    let own = verdict.open(&key, &note, "the bundle's checkpoint");
    // Every entry would be reported as a stranger, and bury the one cause.
    if own.is_none() && brand_of(&note).is_some_and(|other| other != brand) {
        return Ok(verdict);
    }
    let mut tree = TreeCheck::new(brand);
    tree.expect(own);
    match trusted.checkpoint {
        Some(note) => tree.expect_kept(&key, &note),
        None => verdict.note(
            "No earlier checkpoint was given, so a log that was rewritten and signed again would pass.",
        ),
    }

    let checked = File::open(path(BundleFile::Entries))
        .and_then(|file| check_entries(file, brand, &mut tree, progress));
    let replayed = checked.map_err(failed(BundleFile::Entries))?;
    let size = own.map_or(tree.next_position(), |own| own.head.size);
    verdict.merge(tree.finish(size));
    verdict.merge(replayed);
    Ok(verdict)
}

fn check_entries(
    file: File,
    brand: BrandId,
    tree: &mut TreeCheck,
    progress: &Progress,
) -> io::Result<Verdict> {
    let bytes = file.metadata()?.len();
    progress.start("Verifying", 2 * bytes);
    let in_temporary_files =
        |error| io::Error::other(format!("the temporary files failed (set TMPDIR): {error}"));
    let piles =
        (0..bytes.div_ceil(PILE_BYTES).clamp(1, PILES_MAX)).map(|_| tempfile::tempfile().map(BufWriter::new));
    let (mut piles, hasher) =
        (piles.collect::<io::Result<Vec<_>>>().map_err(in_temporary_files)?, RandomState::new());

    for_each_line(file, progress, |line, entry| match entry.filter(|entry| entry.brand == brand) {
        Some(entry) => {
            tree.push(&entry, leaf_hash(line), |_, _| {});
            let pile = hasher.hash_one(&entry.stream) as usize % piles.len();
            [line, b"\n"].iter().try_for_each(|part| piles[pile].write_all(part)).map_err(in_temporary_files)
        }
        None => {
            tree.diverge(Kind::Malformed, tree.next_position(), "this line is not an entry of the log");
            Ok(())
        }
    })?;

    let mut verdict = Verdict::default();
    for pile in piles {
        let mut pile = pile.into_inner().map_err(|error| in_temporary_files(error.into_error()))?;
        pile.rewind()?;
        let mut streams = HashMap::new();
        for_each_line(pile, progress, |_, entry| {
            let entry = entry.ok_or_else(|| io::Error::other("a temporary file was damaged"))?;
            let name = (entry.stream_type.clone(), entry.stream.clone());
            if let Some(check) =
                streams.entry(name).or_insert_with(|| StreamCheck::start(&entry, &mut verdict))
            {
                check.push(&entry, &mut Rows::default(), &mut verdict);
            }
            Ok(())
        })?;
    }
    Ok(verdict)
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
