//! What the routes, feeds and other servers' protocols that offer updates have in common.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use headers::{AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt, IfRange, Range};
use ledger_app::identity::Holder;
use ledger_app::licensing::{FoundKey, LicenseStatus};
use ledger_app::releases::DownloadTicket;
use ledger_domain::brand::{Brand, Product};
use ledger_domain::release::{Installation, Offer};
use ledger_domain::{Instance, Refusal};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::AppState;
use crate::download::{Attachment, ChunkSender};
use crate::error::{ApiError, Result};

const IN_FILE_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A license whose holder asks for updates.
pub struct Licensee {
    pub key: FoundKey,
    pub held: LicenseStatus,
    pub brand: Arc<Brand>,
}

impl Licensee {
    pub fn product(&self) -> Result<&Product, Refusal> {
        self.brand.product_by_id(self.held.product.id)
    }

    /// See [`Brand::newest_release`].
    pub fn newest_release(&self, installation: &Installation<'_>) -> Result<Option<Offer<'_>>, Refusal> {
        self.brand.newest_release(self.product()?, installation, Some(self.held.license.coverage()))
    }

    /// See [`Brand::releases_that_fit`].
    pub fn releases_that_fit(&self, installation: &Installation<'_>) -> Result<Vec<Offer<'_>>, Refusal> {
        Ok(self
            .brand
            .releases_that_fit(self.product()?, installation, Some(self.held.license.coverage()))
            .collect())
    }
}

impl AppState {
    pub async fn licensee(
        &self,
        holder: &Holder,
        key: FoundKey,
        product_slug: Option<&str>,
        instance: Option<&Instance>,
    ) -> ledger_store::Result<Licensee> {
        let held = self.status.check(holder, &key, product_slug, instance).await?.select_license()?.clone();
        Ok(Licensee { brand: self.brands.get(held.license.brand).await?, key, held })
    }

    /// The URL ends in a file name, since updaters save the file under it. A zip's has no version, because WordPress
    /// may name the unpacked folder after it.
    pub fn download_url(
        &self,
        licensee: &Licensee,
        instance: Option<&Instance>,
        offer: Offer<'_>,
    ) -> ledger_store::Result<String> {
        match offer.file.installer() {
            Some(installer) => self.named_download_url(licensee, instance, offer, &installer.name),
            None => self.named_download_url(
                licensee,
                instance,
                offer,
                &format!("{}.zip", licensee.brand.slug_of(offer.release)),
            ),
        }
    }

    pub fn named_download_url(
        &self,
        Licensee { key, held, .. }: &Licensee,
        instance: Option<&Instance>,
        offer: Offer<'_>,
        name: &str,
    ) -> ledger_store::Result<String> {
        let token = self.download_links.token(key, &held.license, instance, offer.file.id)?;
        let name = utf8_percent_encode(name, IN_FILE_NAME);
        Ok(format!("{}/api/v1/products/downloads/{token}/{name}", self.settings.public_url))
    }

    /// Sends the whole file, or the one range of it that the request asks for.
    pub async fn send_release(&self, ticket: DownloadTicket, request: &HeaderMap) -> Result<Response> {
        let size = ticket.file.size_bytes;
        let etag: ETag = format!("\"{}\"", ticket.file.sha256)
            .parse()
            .map_err(|_| ApiError::internal("a hash is no ETag"))?;
        let part = requested_part(request, &etag, size);
        if part.as_ref().is_some_and(std::ops::Range::is_empty) {
            let message = format!("The range lies outside the file, which has {size} bytes");
            let mut response =
                ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "RANGE_NOT_SATISFIABLE", message)
                    .into_response();
            response.headers_mut().typed_insert(ContentRange::unsatisfied_bytes(size));
            return Ok(response);
        }
        let range = part.clone().unwrap_or(0..size);
        let content_type =
            if ticket.file.format() == "zip" { "application/zip" } else { "application/octet-stream" };
        let (attachment, length) =
            (Attachment { content_type, name: ticket.name.clone() }, range.end - range.start);
        let send = async move |chunks: ChunkSender| {
            let mut download = ticket.open(range).await?;
            while let Some(chunk) = download.next_chunk().await? {
                chunks.send(chunk).await?;
            }
            Ok(())
        };
        let mut response = self.release_downloads.start(attachment, send).await?;
        if let Some(part) = part {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().typed_insert(
                ContentRange::bytes(part, size).map_err(|_| ApiError::internal("an empty range"))?,
            );
        }
        let headers = response.headers_mut();
        headers.typed_insert(ContentLength(length));
        headers.typed_insert(AcceptRanges::bytes());
        headers.typed_insert(etag);
        // Otherwise nginx copies gigabytes to its disk for each slow customer.
        headers.insert(header::HeaderName::from_static("x-accel-buffering"), HeaderValue::from_static("no"));
        Ok(response)
    }
}

/// `None` for the whole file. HTTP lets a server ignore `Range`, as this does with several ranges or a malformed one.
fn requested_part(request: &HeaderMap, etag: &ETag, size: u64) -> Option<std::ops::Range<u64>> {
    use std::ops::Bound::{Included, Unbounded};

    if request.typed_get::<IfRange>().is_some_and(|known| known.is_modified(Some(etag), None)) {
        return None;
    }
    match Vec::from_iter(request.typed_get::<Range>()?.satisfiable_ranges(size).take(2))[..] {
        [(Included(first), Included(last))] if first <= last => Some(first..last.saturating_add(1).min(size)),
        [(Included(first), Unbounded)] => Some(first..size),
        _ => None,
    }
}
