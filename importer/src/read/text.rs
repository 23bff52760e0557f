//! Decodes a file's bytes into text.

use chardet::DetectOptions;
use encoding_rs::{Encoding, WINDOWS_1252};

use super::LineError;
use crate::ImportReport;

const ENCODINGS: [&str; 7] = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"];
/// Any bytes are valid Windows-1252, so only a person can tell whether the file really was in it.
const READ_AS_WINDOWS_1252: &str = "A file is not valid UTF-8, and was read as Windows-1252. If it has another encoding, \
    or mixes two, its accented names are wrong; save it as UTF-8.";

/// Every line of the result ends in `\n`.
pub(super) fn decode(bytes: Vec<u8>, report: &mut ImportReport) -> Result<String, LineError> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err((1, "this is a spreadsheet or an archive; save it as CSV".to_owned()));
    }
    let (text, encoding, is_damaged) = encoding_of(&bytes).map_err(|problem| (1, problem))?.decode(&bytes);
    if encoding == WINDOWS_1252 && !text.is_ascii() {
        report.note(READ_AS_WINDOWS_1252);
    }
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || is_damaged && c == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err((
            line_at(&text, at),
            format!("this is not valid {} text; save the file again as UTF-8", encoding.name()),
        )),
        // Old editors end a file with Ctrl-Z.
        None => Ok(text.trim_end_matches('\u{1a}').to_owned()),
    }
}

fn encoding_of(bytes: &[u8]) -> Result<&'static Encoding, String> {
    let include_encodings = Some(ENCODINGS.map(str::to_owned).into());
    let options =
        DetectOptions { include_encodings, max_bytes: usize::MAX, compat_names: false, ..Default::default() };
    // The detector uses Python's names, and the decoder the web's.
    let name = chardet::detect_with(bytes, &options)?
        .encoding
        .map(|name| name.replace("16-", "16").replace("-sig", ""));
    let encoding = name.and_then(|name| Encoding::for_label(name.as_bytes()));
    encoding.ok_or_else(|| "this is not text; save the file as CSV in UTF-8".to_owned())
}

fn line_at(text: &str, offset: usize) -> u64 {
    1 + text.as_bytes()[..offset].iter().filter(|byte| **byte == b'\n').count() as u64
}
