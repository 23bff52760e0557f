mod merkle;
pub use merkle::{Frontier, Head, leaf_hash};
impl crate::Ledger {
    pub async fn sealed_frontier(
        &self,
        _: ledger_domain::BrandId,
        size: u64,
    ) -> crate::Result<Option<Frontier>> {
        Ok((size == 0).then(Frontier::default))
    }
}
