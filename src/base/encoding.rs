//! Turning the bytes of a user's document into text, whichever editor saved it.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes a file or an HTTP body. The encoding is told by a byte order mark, by the zero bytes of UTF-16, or by an
/// XML declaration, and is otherwise UTF-8. The error is a line number and a cause.
pub fn decode(bytes: &[u8]) -> Result<String, (u32, String)> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        // An editor that converts a file often leaves its declaration as it was.
        _ if std::str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (declared_encoding(bytes).map_or(UTF_8, Encoding::output_encoding), 0),
    });
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
    let (result, _) = decoder.decode_to_string_without_replacement(&bytes[mark..], &mut text, true);
    if result != DecoderResult::InputEmpty {
        return Err((
            text.matches('\n').count() as u32 + 1,
            format!("this line is not valid {}; save the file as UTF-8", encoding.name()),
        ));
    }
    // A DOS editor's end-of-file mark, and the line ends of old Macs.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label =
        declaration[memchr::memmem::find(declaration, b"encoding")?..].split(|byte| b"\"'".contains(byte)).nth(1)?;
    Encoding::for_label(label)
}
