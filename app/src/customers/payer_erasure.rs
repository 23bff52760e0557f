//! The step of an erasure that concerns purchases: those that the person paid for lose their buyer.

use std::collections::BTreeSet;

use cqrs_es::Aggregate;
use ledger_domain::erasure::Mention;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::organization::Organization;
use ledger_domain::purchase::{Involvement, Purchase, PurchaseCommand};
use ledger_domain::vault::Lookup;
use ledger_domain::{BrandId, KeyId, OrganizationId, PurchaseId, VaultId};
use ledger_projections::queries::{keys, purchases};
use ledger_store::{Command, Execute, Result, StreamId, UnitOfWork, WriteContext};
use serde::Serialize;
use uuid::Uuid;

use super::erasure::{ErasedKeys, Erasures, STREAMS_AT_ONCE};
use crate::billing::{drain_stripe_events, erase_stripe_events};

/// A subscription that someone else pays, for a key that the person holds or once held.
#[derive(Serialize)]
pub(super) struct PaidByOther {
    stripe_id: String,
    key: KeyId,
}

impl Erasures {
    /// Refuses, before anything is erased, while the person is still billed. Returns how many purchases they paid for.
    pub(super) async fn erase_payer(
        &self,
        context: WriteContext,
        address: Lookup,
    ) -> Result<(usize, Vec<PaidByOther>)> {
        let (database, brand) = (&self.database, context.brand);
        drain_stripe_events(database, brand, address).await?;
        let near =
            database.run("purchases", async |db| purchases::near_address(db, brand, &address).await).await?;
        let near = near.into_iter().map(|(purchase, stream, record)| match purchase.license_key_id {
            Some(key) if key.0 == stream => (purchase.id, Tie::Key(key, record)),
            _ => (purchase.id, Tie::Organization(OrganizationId(stream), record)),
        });
        let bought = self.all_mentions(context, Purchase::TYPE, address).await?;
        let bought = bought.into_iter().map(|(id, mention)| (PurchaseId(id), Tie::Buyer(mention.record)));

        let (ties, mut paid, mut paid_by_others) =
            (Vec::from_iter(near.chain(bought)), Vec::new(), Vec::new());
        let mut records = Vec::new();
        for some in ties.chunks(STREAMS_AT_ONCE as usize) {
            let sorted = self.writer.write(context, SortPurchases(some.to_vec())).await?;
            paid.extend(sorted.paid);
            paid_by_others.extend(sorted.paid_by_others);
            records.extend(sorted.reasons);
        }
        paid.sort_unstable();
        paid.dedup();
        if !context.request.is_dry_run {
            erase_stripe_events(database, brand, address, &paid).await?;
        }
        let mut count = 0;
        for id in paid {
            count += usize::from(
                self.writer.write(context, Execute::<Purchase>::new(id, PurchaseCommand::EraseBuyer)).await?,
            );
        }
        // What is left of their address is in purchases for which Stripe has since named another buyer.
        let mentions = self.all_mentions(context, Purchase::TYPE, address).await?;
        records.extend(mentions.into_iter().map(|(id, Mention { record, .. })| (id, record)));
        for (id, record) in BTreeSet::from_iter(records) {
            self.writer
                .write(context, Execute::<Purchase>::new(id, PurchaseCommand::ForgetBuyer { record }))
                .await?;
        }
        Ok((count, paid_by_others))
    }

    /// Stripe's ids of those subscriptions whose key is erased, so that they now bill for nothing.
    pub(super) async fn of_erased_keys(
        &self,
        brand: BrandId,
        subscriptions: Vec<PaidByOther>,
        erased: &ErasedKeys,
    ) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        for PaidByOther { stripe_id, key } in subscriptions {
            let found =
                self.database.run("key", async |db| keys::text_and_customer(db, brand, key).await).await?;
            let is_erased = erased.is_whole(key) || found.is_some_and(|found| found.key_record.is_none());
            if is_erased && !ids.contains(&stripe_id) {
                ids.push(stripe_id);
            }
        }
        Ok(ids)
    }
}

/// An [`Involvement`], before its stream is loaded.
#[derive(Clone, Copy)]
enum Tie {
    Buyer(VaultId),
    Key(KeyId, VaultId),
    Organization(OrganizationId, VaultId),
}

/// Tells the purchases that the person paid for from the subscriptions that others still pay, and appends nothing.
struct SortPurchases(Vec<(PurchaseId, Tie)>);

#[derive(Default, Serialize)]
struct Sorted {
    paid: Vec<Uuid>,
    paid_by_others: Vec<PaidByOther>,
    /// What staff wrote on others' purchases for the person's keys.
    reasons: Vec<(Uuid, VaultId)>,
}

impl Command for SortPurchases {
    type Outcome = Sorted;

    fn streams(&self) -> Vec<StreamId> {
        let mut streams = vec![StreamId::BRAND];
        for &(id, tie) in &self.0 {
            streams.push(StreamId::of::<Purchase>(id));
            match tie {
                Tie::Buyer(_) => {}
                Tie::Key(key, _) => streams.push(StreamId::of::<LicenseKey>(key)),
                Tie::Organization(organization, _) => {
                    streams.push(StreamId::of::<Organization>(organization))
                }
            }
        }
        streams
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome> {
        let (brand, mut sorted) = (work.brand()?.clone(), Sorted::default());
        for &(id, tie) in &self.0 {
            let purchase = work.state::<Purchase>(id)?.clone();
            let person = match tie {
                Tie::Buyer(record) => Involvement::Buyer(record),
                Tie::Key(key, record) => Involvement::Holder(work.state(key)?, record),
                Tie::Organization(organization, member) => {
                    Involvement::Member(work.state(organization)?, member)
                }
            };
            if purchase.is_erased_with(person, &brand)? {
                sorted.paid.push(id.0);
            } else if let Tie::Key(key, _) = tie {
                sorted.reasons.extend(purchase.reasons.iter().map(|record| (id.0, *record)));
                if purchase.will_bill_again(&brand) {
                    sorted.paid_by_others.push(PaidByOther { stripe_id: purchase.stripe_id, key });
                }
            }
        }
        Ok(sorted)
    }
}
