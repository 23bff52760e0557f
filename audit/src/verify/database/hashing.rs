//! The pass that hashes each log in the order of its positions, and compares it with its checkpoints and stored tree.

use ledger_domain::BrandId;
use ledger_store::{Progress, Result, log};
use sqlx::PgConnection;

use super::{Logs, with_deadline};
use crate::proofs::{Subtree, Tiles};
use crate::verify::ExpectedHead;
use crate::verify::report::{ProblemKind, VerificationReport};
use crate::verify::tree::TreeCheck;
use crate::{Head, leaf_hash, proofs};

pub(super) async fn hash_logs(
    mut db: PgConnection,
    logs: Logs,
    progress: Progress,
) -> Result<VerificationReport> {
    let mut report = VerificationReport::default();
    for (brand, log) in logs {
        let mut check = TreeCheck::new(brand);
        check.expect(log.expected_heads);
        if let Some((key, note)) = &log.auditors_checkpoint {
            check.expect_auditors_checkpoint(key, note);
        }
        while let hashed @ 1.. =
            with_deadline(hash_page(&mut db, brand, log.checkpoint_size, &mut check)).await?
        {
            progress.advance(hashed);
        }
        report.merge(check.finish(log.size));
    }
    Ok(report)
}

/// Hashes the next page, and returns its number of entries. The stored leaves and the older checkpoints prove
/// nothing, but they help to locate a difference.
async fn hash_page(
    db: &mut PgConnection,
    brand: BrandId,
    checkpoint_size: u64,
    check: &mut TreeCheck,
) -> sqlx::Result<usize> {
    let from = check.next_position();
    let entries = log::page(db, brand, from, log::PAGE_ENTRIES_MAX).await?;
    let Some(last) = entries.last().filter(|last| last.position >= from) else { return Ok(0) };
    let older = proofs::heads_between(db, brand, from..last.position.saturating_add(1)).await?;
    check.expect(older.into_iter().map(|head: Head| ExpectedHead { head, label: "a stored checkpoint" }));

    let leaf_at = |index| Subtree { level: 0, index };
    let leaves =
        Tiles::load(db, brand, &Vec::from_iter(entries.iter().map(|entry| leaf_at(entry.position)))).await?;
    let mut higher = Vec::new();
    for entry in &entries {
        let (leaf, is_checkpointed) = (leaf_hash(entry.line().as_bytes()), entry.position < checkpoint_size);
        check.push(entry, leaf, |subtree, hash| {
            higher.extend(
                (is_checkpointed && subtree.level > 0 && subtree.is_stored()).then_some((subtree, hash)),
            );
        });
        if is_checkpointed && leaves.subtree(leaf_at(entry.position)) != Some(leaf) {
            check.diverge(
                ProblemKind::Altered,
                entry.position,
                "this entry differs from the hash that was sealed",
            );
        }
    }
    if !check.has_diverged() {
        let tiles =
            Tiles::load(db, brand, &Vec::from_iter(higher.iter().map(|(subtree, _)| *subtree))).await?;
        for (subtree, _) in
            higher.into_iter().filter(|(subtree, hash)| tiles.subtree(*subtree) != Some(*hash))
        {
            let message = "the stored tree above this entry is wrong, and so are proofs made from it";
            check
                .report
                .add_problem(ProblemKind::Checkpoint.of(brand, message).at(subtree.index << subtree.level));
        }
    }
    Ok(entries.len())
}
