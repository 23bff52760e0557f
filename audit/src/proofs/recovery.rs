//! Lets the operator go on after the log went backwards or its key was lost. Either is recorded in the log itself.

use ledger_domain::brand::{Brand, BrandCommand};
use ledger_domain::{Actor, BrandId};
use ledger_store::{Error, Execute, Result, WriteContext, Writer};
use serde::Serialize;

use super::checkpointer::{Checkpointer, foreign_key};

const ANOTHER_LEDGER: &str = "This database has none of the brands that this data folder has signed for; check DATABASE_URL and \
    LEDGER_DATA_DIR. If those brands are lost for good, start the server once, and then resume";

#[derive(Serialize)]
pub struct Resumed {
    pub brand: BrandId,
    /// The size of the checkpoint that the log no longer extends.
    pub abandoned_size: Option<u64>,
    pub has_new_key: bool,
}

impl Checkpointer {
    /// Gives the logs that needed it.
    pub async fn resume(&self, writer: &Writer, allows_new_key: bool) -> Result<Vec<Resumed>> {
        let last_seen = &self.keys.last_seen;
        let existing = Vec::from_iter(self.log.sizes().await?.into_iter().map(|(brand, _)| brand));
        let (present, absent): (Vec<_>, Vec<_>) =
            last_seen.brands()?.into_iter().partition(|brand| existing.contains(brand));
        let mut missed = Vec::new();
        for brand in absent {
            if let Some(seen) = last_seen.missed_if_absent(brand)?
                && self.log.size(brand).await? == 0
            {
                missed.push((brand, seen));
            }
        }
        if present.is_empty() && !missed.is_empty() {
            return Err(Error::Halted(ANOTHER_LEDGER.to_owned()));
        }

        let mut resumed = Vec::new();
        for &brand in &existing {
            resumed.extend(self.resume_log(writer, brand, allows_new_key).await?);
        }
        // Brands that are younger than the backup have no log left to record it in.
        for (brand, seen) in missed {
            last_seen.excuse_absence(brand)?;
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
        let (seen, mut tree) = (last_seen.get(brand)?, self.tree(brand).await?);
        let has_new_key = !self.holds_the_key_of(&tree).await?;
        if has_new_key && !allows_new_key {
            return Err(foreign_key(brand));
        }
        let abandoned = match seen {
            Some(seen) if !self.leads_through(&mut tree, seen).await? => Some(seen),
            _ => None,
        };
        if let Some(head) = abandoned {
            let (abandoned_size, abandoned_root) = (head.size, head.root);
            record(BrandCommand::RecordRestore { abandoned_size, abandoned_root }).await?;
            last_seen.abandon(brand, head)?;
        }
        if has_new_key {
            record(BrandCommand::RecordNewCheckpointKey).await?;
            self.sign(self.tree(brand).await?).await?;
        }
        self.checkpoint_now(brand).await?;
        let abandoned_size = abandoned.map(|head| head.size);
        Ok((has_new_key || abandoned.is_some()).then_some(Resumed { brand, abandoned_size, has_new_key }))
    }
}
