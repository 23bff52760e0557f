//! Publishing a file, as a new release or as another build of one.

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_domain::brand::{Brand, BrandCommand, ReleaseUpload};
use ledger_domain::release::{AudienceChange, Compatibility, FileKind, ReleaseFile};
use ledger_domain::vault::Kind;
use ledger_domain::{BrandId, Digest, FileId, ProductId, Refusal};
use ledger_store::{Command, Error, Result, StreamId, UnitOfWork, WriteContext};
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use tokio::io::AsyncRead;
use uuid::Uuid;

use super::Releases;
use super::queries::{ReleaseNotes, ReleaseView};
use crate::identity::Manager;

const NOTES_BYTES_MAX: usize = 64 << 10;
/// A second attempt is needed only if another upload publishes the version during the first.
const ATTEMPTS_MAX: u32 = 3;

#[derive(Clone)]
pub struct NewRelease {
    pub version: String,
    pub notes: ReleaseNotes,
    pub compatibility: Compatibility,
    pub audience: AudienceChange,
    /// Its hash is filled in when the file is stored.
    pub kind: FileKind,
}

impl Releases {
    /// The file is stored first, so a file that is in the log can be downloaded.
    pub async fn publish(
        &self,
        manager: &Manager,
        product_slug: &str,
        new: NewRelease,
        content: impl AsyncRead + Unpin,
    ) -> Result<ReleaseView> {
        let context = manager.write_context();
        let publish = async {
            for (field, text) in new.notes.texts() {
                if text.len() > NOTES_BYTES_MAX {
                    return Err(Refusal::invalid(field)(format!(
                        "must have at most {NOTES_BYTES_MAX} bytes"
                    ))
                    .into());
                }
            }
            let product_id = manager.brand.product(product_slug)?.id;
            let file = self.store_file(context.brand, new.kind.clone(), content).await?;
            let id = file.id;
            let published = self.append(context, PublishFile { product_id, new, file, existing: None }).await;
            match &published {
                Ok(_) => self.files.set_pending([id], false).await?,
                Err(Error::Refused(_)) => self.files.discard(context.brand, id).await,
                // The file may have been committed. Leave it to the sweep, which checks the log.
                Err(_) => {}
            }
            published
        };
        self.writer.idempotent(&context, publish).await
    }

    /// Hashes the file for the log, and once more as its updater will.
    async fn store_file(
        &self,
        brand: BrandId,
        mut kind: FileKind,
        content: impl AsyncRead + Unpin,
    ) -> Result<ReleaseFile> {
        let algorithm = match kind {
            FileKind::Archive(_) => &SHA1_FOR_LEGACY_USE_ONLY,
            FileKind::Installer(_) => &SHA512,
        };
        let (id, mut size_bytes) = (FileId(Uuid::now_v7()), 0);
        let (mut sha256, mut for_updater) = (Context::new(&SHA256), Context::new(algorithm));
        let inspect = |piece: &[u8]| {
            size_bytes += piece.len() as u64;
            sha256.update(piece);
            for_updater.update(piece);
        };
        self.files.store((brand, id), content, inspect).await?;
        match &mut kind {
            FileKind::Archive(archive) => archive.sha1 = Some(hex::encode(for_updater.finish())),
            FileKind::Installer(installer) => installer.sha512 = BASE64_STANDARD.encode(for_updater.finish()),
        }
        Ok(ReleaseFile { id, size_bytes, sha256: Digest::of_output(sha256.finish().as_ref()), kind })
    }

    async fn append(&self, context: WriteContext, mut command: PublishFile) -> Result<ReleaseView> {
        for _ in 0..ATTEMPTS_MAX {
            let brand = self.brands.current(context.brand).await?;
            command.existing = match brand.release(command.product_id, &command.new.version) {
                Ok(release) => Some(self.view(release).await?),
                Err(_) => None,
            };
            if let Some(published) = self.writer.write(context, command.clone()).await? {
                return Ok(published);
            }
        }
        Err(Error::Changed)
    }
}

impl ReleaseNotes {
    fn texts(&self) -> [(&'static str, &str); 2] {
        [("changelog", &self.changelog), ("description", &self.description)]
    }
}

#[derive(Clone)]
struct PublishFile {
    product_id: ProductId,
    new: NewRelease,
    file: ReleaseFile,
    /// The release of this version with its notes, which are in the vault and so must be read beforehand.
    existing: Option<ReleaseView>,
}

impl Command for PublishFile {
    /// `None` if `existing` is outdated.
    type Outcome = Option<ReleaseView>;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Option<ReleaseView>> {
        let Self {
            product_id,
            new: NewRelease { version, notes, compatibility, audience, .. },
            file,
            existing,
        } = self.clone();
        let brand = work.brand_id();
        let current = work.brand()?.release(product_id, &version).ok().map(|release| release.id);
        if current != existing.as_ref().map(|existing| existing.release.id) {
            work.defer_answer();
            return Ok(None);
        }
        let (record, kept) = match existing {
            Some(existing) => (existing.release.notes, existing.notes),
            None => {
                (work.put_in_vault(brand, Kind::ReleaseNotes, serde_json::to_string(&notes)?)?, notes.clone())
            }
        };
        let upload = ReleaseUpload {
            product_id,
            version: version.clone(),
            notes: record,
            compatibility,
            audience,
            file,
        };
        work.execute::<Brand>(brand, BrandCommand::PublishRelease(Box::new(upload)))?;
        for ((field, given), (_, kept)) in notes.texts().into_iter().zip(kept.texts()) {
            if !given.is_empty() && given != kept {
                return Err(Refusal::differs_from_release(field, &version).into());
            }
        }
        Ok(Some(ReleaseView { release: work.brand()?.release(product_id, &version)?.clone(), notes: kept }))
    }
}
