//! Publishing a release, adding a file to one, and changing who is offered it.

use super::{Brand, BrandEvent};
use crate::release::{
    Audience, AudienceChange, Compatibility, FILE_BYTES_MAX, FileKind, Publication, Release, ReleaseFile,
    check_version,
};
use crate::{ProductId, Refusal, ReleaseId, VaultRef, wordpress};

const FILES_MAX: usize = 32;

/// A file, with what its upload says of its release.
#[derive(Clone)]
pub struct ReleaseUpload {
    pub product_id: ProductId,
    pub version: String,
    /// Used only if the release is new.
    pub notes: VaultRef,
    pub compatibility: Compatibility,
    pub audience: AudienceChange,
    pub file: ReleaseFile,
}

/// The first file of a version publishes it, and builds for further platforms join it. So the jobs that build them need
/// not wait for each other.
pub(super) fn publish(brand: &Brand, upload: ReleaseUpload) -> Result<BrandEvent, Refusal> {
    let product = brand.product_by_id(upload.product_id)?;
    check(&upload)?;
    if let Ok(release) = brand.release(upload.product_id, &upload.version) {
        return add_file(release, upload);
    }
    // Such a build was meant to join that release, and would otherwise get its own rollout and withdrawal.
    if let Some(alike) = brand.releases_ranked_as(product, &upload.version).next()
        && upload.file.installer().is_some()
    {
        let problem =
            format!("is the same as {}, which is published already; spell it like that", alike.version);
        return Err(Refusal::invalid("version")(problem));
    }
    let ReleaseUpload { version, notes, compatibility, audience, file, .. } = upload;
    let audience = audience.apply_to(&Audience::default_for(&version), &version)?;
    if let Some(archive) = file.archive() {
        let previous = brand.releases_by_version(product).find_map(Release::archive);
        let previous = previous.and_then(|previous| previous.main_file.as_deref());
        wordpress::require_same_main_file(previous, archive.main_file.as_deref())?;
    }
    // A release for an edition goes to its base, so that all editions get it.
    let product_id = product.software_id();
    let ReleaseFile { id, size_bytes, sha256, kind } = file;
    let release =
        Publication { id: ReleaseId(id.0), product_id, version, sha256, size_bytes, notes, compatibility };
    Ok(BrandEvent::ReleasePublished { release, audience: Some(audience), file: Some(Box::new(kind)) })
}

pub(super) fn change_audience(
    release: &Release,
    change: AudienceChange,
) -> Result<Option<BrandEvent>, Refusal> {
    let audience = change.apply_to(&release.audience, &release.version)?;
    Ok((audience != release.audience)
        .then_some(BrandEvent::ReleaseAudienceChanged { release_id: release.id, audience }))
}

fn check(upload: &ReleaseUpload) -> Result<(), Refusal> {
    check_version(&upload.version).map_err(Refusal::invalid("version"))?;
    for (field, version) in upload.compatibility.fields() {
        version.map_or(Ok(()), check_version).map_err(Refusal::invalid(field))?;
    }
    if upload.file.size_bytes > FILE_BYTES_MAX {
        return Err(Refusal::invalid("file")(format!("must have at most {FILE_BYTES_MAX} bytes")));
    }
    upload.file.installer().map_or(Ok(()), |installer| installer.check(&upload.version))
}

fn add_file(release: &Release, upload: ReleaseUpload) -> Result<BrandEvent, Refusal> {
    let ReleaseUpload { version, compatibility, audience, file, .. } = upload;
    let mut installers = release.files.iter().filter_map(ReleaseFile::installer);
    match &file.kind {
        FileKind::Archive(_) => return Err(Refusal::ReleaseAlreadyExists { version }),
        FileKind::Installer(new) if installers.any(|old| old.is_rival_of(new)) => {
            let file = format!(".{} file for {} ({})", new.format(), new.platform, new.arch_name());
            return Err(Refusal::ReleaseFileAlreadyExists { version, file });
        }
        FileKind::Installer(_) if release.files.len() >= FILES_MAX => {
            return Err(Refusal::invalid("file")(format!(
                "would be one more than the {FILES_MAX} that a release may have"
            )));
        }
        FileKind::Installer(_) => {}
    }
    let audience = audience.apply_to(&release.audience, &version)?;
    let requirements = compatibility.fields().into_iter().zip(release.compatibility.fields());
    let mut differences = [
        ("channel", audience.channel != release.audience.channel),
        ("rollout_percent", audience.rollout_percent != release.audience.rollout_percent),
    ]
    .into_iter()
    .chain(requirements.map(|((field, new), (_, old))| (field, new.is_some() && new != old)));
    match differences.find(|(_, differs)| *differs) {
        Some((field, _)) => Err(Refusal::differs_from_release(field, &version)),
        None => Ok(BrandEvent::ReleaseFileAdded { release_id: release.id, file: Box::new(file) }),
    }
}

impl Refusal {
    /// For an upload that adds a file to a release, and says something else of that release.
    pub fn differs_from_release(field: &str, version: &str) -> Self {
        Self::invalid(field)(format!(
            "differs from what {version} has already; send the same with each file, or leave it out"
        ))
    }
}
