//! Text, however it was saved.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// With `\n` for every line end.
pub(super) fn decode(bytes: Vec<u8>) -> Result<String, (u64, String)> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err((1, "this is a spreadsheet or an archive; save it as CSV".to_owned()));
    }
    let (encoding, bom_length) = Encoding::for_bom(&bytes).unwrap_or_else(|| (without_bom(&bytes), 0));
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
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

fn without_bom(bytes: &[u8]) -> &'static Encoding {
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

pub(super) fn line_at(text: &str, offset: usize) -> u64 {
    1 + text.as_bytes()[..offset].iter().filter(|byte| **byte == b'\n').count() as u64
}
