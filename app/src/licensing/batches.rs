//! Making, listing and withdrawing batches of codes. Their redemption is in `redemption`.

use ledger_domain::brand::Brand;
use ledger_domain::key_batch::{BatchCommand, CodeTerms, KeyBatch};
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::vault::KeyValue;
use ledger_domain::{BatchId, BrandId, Refusal};
use ledger_projections::queries::{KeysetPage, batches};
use ledger_store::{Command, Database, Result, Store, StreamId, UnitOfWork, WriteContext, Writer};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::issuing::DrawnKey;
use super::views::ProductLabel;
use crate::catalog::Brands;
use crate::identity::{Manager, Reader};
use crate::{BatchRow, Page, Pagination};

/// Few enough that the brand's other writes hardly wait for one commit.
const CODES_ISSUED_AT_ONCE: u32 = 500;
const CODES_READ_AT_ONCE: u32 = 10_000;

pub struct NewBatch {
    pub product_slug: String,
    pub name: String,
    pub count: u32,
    pub terms: CodeTerms,
}

#[derive(Serialize, Deserialize)]
pub struct BatchView {
    pub batch: BatchRow,
    pub product: ProductLabel,
}

impl BatchView {
    fn of(batch: BatchRow, brand: &Brand) -> Result<Self> {
        Ok(Self { product: ProductLabel::of(brand, batch.product_id)?, batch })
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CodeStatus {
    Unredeemed,
    Redeemed,
    Withdrawn,
}

/// Makes batches of codes, and redeems them.
#[derive(Clone)]
pub struct Batches {
    pub(super) writer: Writer,
    pub(super) database: Database,
    brands: Brands,
}

impl Batches {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone(), brands: brands.clone() }
    }

    /// Issuing the codes takes many commits. It goes on if the caller leaves, and a retry under the same
    /// `Idempotency-Key` completes a batch that was cut short.
    pub async fn create(&self, manager: &Manager, new: NewBatch) -> Result<BatchView> {
        let (batches, context) = (self.clone(), manager.write_context());
        let steps = async move {
            let id = batches.writer.write_idempotent(context, CreateBatch(new)).await?;
            batches.issue_missing(context, id).await.map(|()| id)
        };
        self.get(manager, tokio::spawn(steps).await??).await
    }

    async fn issue_missing(&self, context: WriteContext, id: BatchId) -> Result<()> {
        while self.writer.write(context.without_idempotency(), IssueCodes(id)).await? {}
        Ok(())
    }

    /// Stops the codes that have not been redeemed, all at once.
    pub async fn withdraw(&self, manager: &Manager, id: BatchId) -> Result<BatchView> {
        // The write path would take another brand's batch for a stream that keeps changing.
        self.row(manager.brand.id, id).await?;
        self.writer.write_idempotent(manager.write_context(), WithdrawBatch(id)).await
    }

    pub async fn get(&self, reader: &Reader, id: BatchId) -> Result<BatchView> {
        let batch = self.row(reader.brand.id, id).await?;
        let brand = self.brands.with_products(batch.brand, [batch.product_id]).await?;
        BatchView::of(batch, &brand)
    }

    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<BatchView>> {
        let read = async |db: &mut _| batches::of_brand(db, reader.brand.id, page.rows_to_fetch()).await;
        let rows = self.database.run("batches", read).await?;
        let brand = self
            .brands
            .with_products(reader.brand.id, Vec::from_iter(rows.iter().map(|row| row.product_id)))
            .await?;
        page.select(rows, |row| row.id.0).try_map(|row| BatchView::of(row, &brand))
    }

    /// Every code's present text, always in the same order. Those whose customer was erased have none.
    pub async fn codes(&self, manager: &Manager, id: BatchId) -> Result<Vec<(String, CodeStatus)>> {
        let batch = self.row(manager.brand.id, id).await?;
        let unused =
            if batch.withdrawn_at.is_some() { CodeStatus::Withdrawn } else { CodeStatus::Unredeemed };
        let (mut codes, mut keyset) = (Vec::new(), KeysetPage { after: None, limit: CODES_READ_AT_ONCE });
        loop {
            let found = self.database.run("codes", async |db| batches::codes(db, id, keyset).await).await?;
            let Some(last) = found.last() else { return Ok(codes) };
            keyset.after = Some(last.id.0);
            for code in found {
                let Some(value) = code.key_value else { continue };
                let status = if code.is_redeemed { CodeStatus::Redeemed } else { unused };
                codes.push((serde_json::from_str::<KeyValue>(&value)?.key, status));
            }
        }
    }

    async fn row(&self, brand: BrandId, id: BatchId) -> Result<BatchRow> {
        let found = self.database.run("batches", async |db| batches::one(db, brand, id).await).await?;
        Ok(found.ok_or(Refusal::BatchNotFound)?)
    }
}

struct CreateBatch(NewBatch);

impl Command for CreateBatch {
    type Outcome = BatchId;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BatchId> {
        let (id, NewBatch { product_slug, name, count, terms }) = (BatchId(Uuid::now_v7()), &self.0);
        let product = Box::new(work.brand()?.product(product_slug)?.clone());
        work.execute::<KeyBatch>(
            id,
            BatchCommand::Create { product, name: name.clone(), count: *count, terms: *terms },
        )?;
        Ok(id)
    }
}

/// Issues a batch's next codes. Its outcome is whether there were any to issue.
struct IssueCodes(BatchId);

impl Command for IssueCodes {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND, StreamId::of::<KeyBatch>(self.0)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        let (batch_id, issued_before) = (self.0, work.state::<KeyBatch>(self.0)?.issued);
        work.execute::<KeyBatch>(batch_id, BatchCommand::IssueKeys { most: CODES_ISSUED_AT_ONCE })?;
        let KeyBatch { product_id, issued, .. } = *work.state::<KeyBatch>(batch_id)?;
        for _ in issued_before..issued {
            let DrawnKey { id, record: key, .. } = DrawnKey::draw(work)?;
            work.execute::<LicenseKey>(id, KeyCommand::IssueCode { key, batch_id, product_id })?;
        }
        Ok(issued > issued_before)
    }
}

struct WithdrawBatch(BatchId);

impl Command for WithdrawBatch {
    type Outcome = BatchView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND, StreamId::of::<KeyBatch>(self.0)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BatchView> {
        work.execute::<KeyBatch>(self.0, BatchCommand::Withdraw)?;
        let batch = BatchRow::of(work.brand_id(), self.0, work.state::<KeyBatch>(self.0)?);
        BatchView::of(batch, work.brand()?)
    }
}
