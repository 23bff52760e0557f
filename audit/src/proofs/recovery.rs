//! Lets the operator go on after the log went backwards or its key was lost. Either is recorded in the log itself.

use ledger_domain::brand::{Brand, BrandCommand};
use ledger_domain::{Actor, BrandId};
use ledger_store::{Error, Execute, Result, WriteContext, Writer};
use serde::Serialize;

use super::checkpointer::{Checkpointer, missing_signing_key};

const ANOTHER_LEDGER: &str = "This database has none of the brands that this data folder has signed for; check DATABASE_URL and \
    LEDGER_DATA_DIR. If those brands are lost for good, start the server once, and then resume";

/// A log whose signing had halted, and what was given up to resume it.
#[derive(Serialize)]
pub struct Resumed {
    pub brand: BrandId,
    /// The size of the checkpoint that the log no longer extends.
    pub abandoned_size: Option<u64>,
    pub has_new_key: bool,
}

impl Checkpointer {
    /// Resumes every halted log, and returns those logs.
    pub async fn resume(&self, writer: &Writer, allows_new_key: bool) -> Result<Vec<Resumed>> {
        let last_seen = &self.keys.last_seen;
        let existing = Vec::from_iter(self.log.sizes().await?.into_iter().map(|(brand, _)| brand));
        let (present, absent): (Vec<_>, Vec<_>) =
            last_seen.brands()?.into_iter().partition(|brand| existing.contains(brand));
        let mut lost = Vec::new();
        for brand in absent {
            if let Some(seen) = last_seen.unaccepted_loss(brand)?
                && self.log.size(brand).await? == 0
            {
                lost.push((brand, seen));
            }
        }
        if present.is_empty() && !lost.is_empty() {
            return Err(Error::Halted(ANOTHER_LEDGER.to_owned()));
        }

        let mut resumed = Vec::new();
        for &brand in &existing {
            resumed.extend(self.resume_log(writer, brand, allows_new_key).await?);
        }
        // A brand that is younger than the backup has no log left in which to record its loss.
        for (brand, seen) in lost {
            last_seen.accept_loss(brand)?;
            resumed.push(Resumed { brand, abandoned_size: Some(seen.size), has_new_key: false });
        }
        Ok(resumed)
    }

    async fn resume_log(
        &self,
        writer: &Writer,
        brand: BrandId,
        allows_new_key: bool,
    ) -> Result<Option<Resumed>> {
        let last_seen = &self.keys.last_seen;
        let record = |command| {
            writer
                .write(WriteContext::internal(brand, Actor::Operator), Execute::<Brand>::new(brand, command))
        };
        let (seen, mut tree) = (last_seen.get(brand)?, self.load_tree(brand).await?);
        let has_new_key = !self.has_signing_key_for(&tree).await?;
        if has_new_key && !allows_new_key {
            return Err(missing_signing_key(brand));
        }
        let abandoned = match seen {
            Some(seen) if !self.is_consistent_with(&mut tree, seen).await? => Some(seen),
            _ => None,
        };
        if let Some(head) = abandoned {
            let (abandoned_size, abandoned_root) = (head.size, head.root);
            record(BrandCommand::RecordRestore { abandoned_size, abandoned_root }).await?;
            last_seen.abandon(brand, head)?;
        }
        if has_new_key {
            record(BrandCommand::RecordNewCheckpointKey).await?;
            self.sign(self.load_tree(brand).await?).await?;
        }
        self.checkpoint_now(brand).await?;
        let abandoned_size = abandoned.map(|head| head.size);
        Ok((has_new_key || abandoned.is_some()).then_some(Resumed { brand, abandoned_size, has_new_key }))
    }
}
