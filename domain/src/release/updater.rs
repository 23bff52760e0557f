//! Which files each kind of updater can install.

use super::{Arch, Channel, FileKind, Installer, Offer, Platform, Release, ReleaseFile, Signature, Version};

/// The program that installs an update, and the machine that it runs on.
#[derive(Clone, Debug, Default)]
pub enum Updater {
    /// Takes only a zip for every platform, as WordPress does.
    #[default]
    Zip,
    /// The product's own code. It takes such a zip where there is no build for its machine.
    Own {
        platform: Platform,
        arch: Option<Arch>,
        format: Option<String>,
    },
    /// Without `arch`, it is given every architecture's file and picks one.
    Electron {
        platform: Platform,
        arch: Option<Arch>,
    },
    Tauri {
        platform: Platform,
        arch: Arch,
        bundle: TauriBundle,
    },
    Sparkle {
        arch: Arch,
    },
    Composer,
}

/// How a Tauri app was installed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString, strum::VariantArray)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum TauriBundle {
    /// An older updater does not say.
    #[default]
    Unknown,
    App,
    AppImage,
    Deb,
    Rpm,
    Msi,
    Nsis,
}

impl TauriBundle {
    /// The formats that update it, best first.
    fn formats(self, platform: Platform) -> &'static [&'static str] {
        match (platform, self) {
            (Platform::Macos, _) => &["app.tar.gz"],
            (Platform::Linux, Self::Deb) => &["deb"],
            (Platform::Linux, Self::Rpm) => &["rpm"],
            (Platform::Linux, _) => &["appimage", "appimage.tar.gz"],
            (Platform::Windows, Self::Msi) => &["msi", "msi.zip"],
            (Platform::Windows, Self::Nsis) => &["exe", "nsis.zip"],
            (Platform::Windows, _) => &["exe", "nsis.zip", "msi", "msi.zip"],
        }
    }
}

impl Updater {
    /// `None` if the release has no file that it can install.
    pub fn offer<'brand>(&self, release: &'brand Release) -> Option<Offer<'brand>> {
        self.files_of(release).first().map(|file| Offer { release, file })
    }

    /// The release's files that it can install, best first.
    pub fn files_of<'release>(&self, release: &'release Release) -> Vec<&'release ReleaseFile> {
        if !self.can_be_shown(release) {
            return Vec::new();
        }
        let mut files = Vec::from_iter(release.files.iter().filter(|file| self.takes(file)));
        files.sort_by_key(|file| self.rank(file));
        // On Windows it falls back on the first file, whatever that was built for.
        let is_for_arm =
            |file: &&ReleaseFile| file.installer().is_some_and(|file| file.arch == Some(Arch::Aarch64));
        if matches!(self, Self::Electron { platform: Platform::Windows, arch: None })
            && files.iter().all(is_for_arm)
        {
            files.clear();
        }
        files
    }

    pub(super) fn tauri_installs(installer: &Installer) -> bool {
        let format = installer.format();
        let bundles = <TauriBundle as strum::VariantArray>::VARIANTS;
        bundles.iter().any(|bundle| bundle.formats(installer.platform).contains(&format.as_str()))
    }

    fn can_be_shown(&self, Release { version, audience, .. }: &Release) -> bool {
        match self {
            Self::Electron { .. } | Self::Tauri { .. } => Version::as_semver(version).is_some(),
            // It knows no channels, so a final version that is not yet on `stable` would pass for stable.
            Self::Composer => {
                let version = Version::of(version);
                audience.channel == Channel::beta_if(version.is_pre_release())
                    && version.for_composer().is_some()
            }
            Self::Zip | Self::Own { .. } | Self::Sparkle { .. } => true,
        }
    }

    fn takes(&self, file: &ReleaseFile) -> bool {
        let format = file.format();
        let is_one_of = |formats: &[&str]| formats.contains(&format.as_str());
        let is_wanted = |wanted: &Option<String>| {
            wanted.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(&format))
        };
        let installer = match (&file.kind, self) {
            (FileKind::Installer(installer), _) => installer,
            (FileKind::Archive(_), Self::Zip) => return true,
            (FileKind::Archive(_), Self::Own { format, .. }) => return is_wanted(format),
            (FileKind::Archive(archive), Self::Composer) => {
                return archive.composer_name.is_some() || archive.main_file.is_some();
            }
            (FileKind::Archive(_), _) => return false,
        };
        let runs_on = |platform, arch| {
            installer.platform == platform && (installer.arch.is_none() || installer.arch == arch)
        };
        match self {
            Self::Zip | Self::Composer => false,
            Self::Own { platform, arch, format } => runs_on(*platform, *arch) && is_wanted(format),
            Self::Electron { platform, arch } => {
                runs_on(*platform, arch.or(installer.arch))
                    && is_one_of(match platform {
                        Platform::Windows => &["exe"],
                        Platform::Macos => &["zip"],
                        Platform::Linux => &["appimage", "deb", "rpm", "pacman"],
                    })
            }
            Self::Tauri { platform, arch, bundle } => {
                runs_on(*platform, Some(*arch))
                    && matches!(installer.signature, Some(Signature::Tauri(_)))
                    && is_one_of(bundle.formats(*platform))
            }
            Self::Sparkle { arch } => {
                runs_on(Platform::Macos, Some(*arch))
                    && matches!(installer.signature, Some(Signature::Sparkle(_)))
            }
        }
    }

    /// Lowest is best: by Tauri's order of formats, then a build for one architecture before a universal one, and
    /// that before a zip for every platform.
    fn rank(&self, file: &ReleaseFile) -> (Option<usize>, u8) {
        let of_format = match self {
            Self::Tauri { platform, bundle, .. } => {
                bundle.formats(*platform).iter().position(|format| *format == file.format())
            }
            _ => None,
        };
        let of_arch = match (self, file.installer().map(|installer| installer.arch)) {
            // It takes the first file if no name has its architecture, so that must be one that runs anywhere.
            (Self::Electron { arch: None, .. }, Some(None)) => 0,
            (_, Some(Some(Arch::X86_64))) => 1,
            (_, Some(Some(_))) => 2,
            (_, Some(None)) => 3,
            (_, None) => 4,
        };
        (of_format, of_arch)
    }
}
