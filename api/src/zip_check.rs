//! Reads an uploaded zip, and refuses one that would fail to install on every customer's site.

use std::cell::Cell;
use std::io::{self, Read, Seek, SeekFrom};

use ledger_domain::Refusal;
use ledger_domain::wordpress::{self, Archive, Details, Inspection};
use tokio::fs::File;
use zip::ZipArchive;
use zip::result::ZipError;

use crate::error::{ApiError, Result};
use crate::upload::text_of;

/// Reading the zip's list of files holds several times this in memory. It is enough for about 100,000 files.
const LIST_BYTES_MAX: u64 = 16 << 20;
/// For the headers and documents together, as they are stored.
const CONTENT_BYTES_MAX: u64 = 64 << 20;
const COMPOSER_JSON_BYTES_MAX: u64 = 1 << 20;

pub struct CheckedZip {
    /// Rewound.
    pub file: File,
    /// What was given, completed from the zip if that is a WordPress plugin or theme.
    pub details: Details,
    /// The plugin's or theme's, such as `forms/forms.php`.
    pub main_file: Option<String>,
    /// The text of the top folder's `composer.json`.
    pub composer_json: Option<String>,
}

pub async fn checked_zip(file: File, given: Details) -> Result<CheckedZip> {
    let mut file = file.into_std().await;
    let check = move || -> Result<CheckedZip> {
        let bytes_left = Cell::new(LIST_BYTES_MAX);
        let mut zip = Zip::open(LimitedReader { file: &file, bytes_left: &bytes_left })?;
        bytes_left.set(CONTENT_BYTES_MAX);
        let Inspection { details, main_file } = wordpress::inspect(&mut zip, given)?;
        let composer_json = wordpress::top_level_file(&zip.names(), "composer.json")
            .map(|index| zip.text(index, COMPOSER_JSON_BYTES_MAX))
            .transpose()?;
        drop(zip);
        file.rewind().map_err(ApiError::internal)?;
        Ok(CheckedZip { file: File::from_std(file), details, main_file, composer_json })
    };
    tokio::task::spawn_blocking(check).await.map_err(ApiError::internal)?
}

struct Zip<'file>(ZipArchive<LimitedReader<'file>>);

impl<'file> Zip<'file> {
    fn open(input: LimitedReader<'file>) -> Result<Self> {
        ZipArchive::new(input).ok().filter(|zip| !zip.is_empty()).map(Self).ok_or_else(|| {
            let mib = LIST_BYTES_MAX >> 20;
            ApiError::invalid(
                "file",
                format!("is not a whole zip with files in it, or its list of files has over {mib} MiB"),
            )
        })
    }
}

impl Archive for Zip<'_> {
    fn names(&self) -> Vec<String> {
        self.0.file_names_raw().map(|name| String::from_utf8_lossy(name).into_owned()).collect()
    }

    fn text(&mut self, index: usize, bytes_max: u64) -> std::result::Result<String, Refusal> {
        let mut bytes = Vec::new();
        let read =
            self.0.by_index(index).and_then(|file| Ok(file.take(bytes_max).read_to_end(&mut bytes)?));
        match read {
            Ok(_) => Ok(text_of(&bytes)),
            // Other software may be encrypted or compressed in any way, and then tells nothing of itself.
            Err(ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_)) => {
                Ok(String::new())
            }
            Err(error) => Err(Refusal::invalid("file")(format!(
                "is damaged: {} cannot be read ({error})",
                self.names()[index]
            ))),
        }
    }
}

/// Limits the bytes that are read in all, wherever they lie.
struct LimitedReader<'file> {
    file: &'file std::fs::File,
    bytes_left: &'file Cell<u64>,
}

impl Read for LimitedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        self.bytes_left
            .set(self.bytes_left.get().checked_sub(read as u64).ok_or(io::ErrorKind::FileTooLarge)?);
        Ok(read)
    }
}

impl Seek for LimitedReader<'_> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.file.seek(position)
    }
}
