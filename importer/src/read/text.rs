//! Decodes a file's bytes into text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::LineError;

/// Every line of the result ends in `\n`.
pub(super) fn decode(bytes: Vec<u8>) -> Result<String, LineError> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err((1, "this is a spreadsheet or an archive; save it as CSV".to_owned()));
    }
    // A byte order mark overrides the encoding that `decode` is called on.
    let (text, encoding, is_damaged) = encoding_without_bom(&bytes).decode(&bytes);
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

/// Chooses among the supported encodings only. A statistical detector would read damaged UTF-8 as Windows-1252, and
/// may take a few accented names for another code page; both change names without an error.
fn encoding_without_bom(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(400)];
    let is_mostly_zero =
        |parity| 4 * start.iter().skip(parity).step_by(2).filter(|byte| **byte == 0).count() > start.len();
    // Text in another encoding hardly ever holds a valid sequence of UTF-8, so a file with some is damaged UTF-8.
    let has_utf8 = || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    match (is_mostly_zero(0), is_mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ if has_utf8() || bytes.is_ascii() => UTF_8,
        _ => WINDOWS_1252,
    }
}

fn line_at(text: &str, offset: usize) -> u64 {
    1 + text.as_bytes()[..offset].iter().filter(|byte| **byte == b'\n').count() as u64
}
