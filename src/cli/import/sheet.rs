//! From the bytes that a spreadsheet saved to rows of cells under known columns.

use encoding_rs::{Encoding, WINDOWS_1252};

use super::columns::Column;
use super::{Fault, Notes};
use crate::base::encoding::decode;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// Titles and remarks may fill this many rows above the header.
const MAX_PREAMBLE: usize = 50;

pub struct Row {
    pub line: u32,
    /// The row's cells that are not empty.
    pub cells: Vec<(Column, String)>,
}

pub fn text_of(bytes: &[u8], encoding: Option<&'static Encoding>, notes: &mut Notes) -> Result<String, Fault> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err((1, "this is a workbook; save its sheet as CSV".into()));
    }
    let (encoding, guessed_at) = match (encoding, decode(bytes)) {
        (Some(encoding), _) => (encoding, None),
        (None, Ok(text)) => return Ok(text),
        // A file with valid multi-byte UTF-8 in it is damaged UTF-8, so falling back to a code page would garble it.
        (None, Err(fault)) if bytes.contains(&0) || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) => {
            return Err((fault.0, format!("{}, or name its encoding with --encoding", fault.1)));
        }
        (None, Err((line, _))) => (WINDOWS_1252, Some(line)),
    };
    let (text, encoding, is_damaged) = encoding.decode(bytes);
    if is_damaged {
        let line = text.split('\u{fffd}').next().unwrap_or_default().split('\n').count() as u32;
        return Err((line, format!("this line is not valid {}", encoding.name())));
    }
    let guess = "this is not UTF-8, so the file is read as Windows-1252; --encoding names another";
    notes.warnings.extend(guessed_at.map(|line| (line, guess.into())));
    decode(text.as_bytes())
}

/// Each record that has anything in it, with the line on which it starts.
fn records(text: &str, separator: u8) -> impl Iterator<Item = Result<(u32, Vec<String>), Fault>> {
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    let all = std::iter::from_fn(move || {
        let start = reader.position().clone();
        // Text in memory has neither I/O errors nor bad UTF-8.
        reader.read_record(&mut record).ok().filter(|&more| more)?;
        let with_blank_lines = &text[start.byte() as usize..reader.position().byte() as usize];
        let source = with_blank_lines.trim_start_matches('\n');
        let line = (start.line() as usize + with_blank_lines.len() - source.len()) as u32;
        // After an unclosed quotation mark, the CSV reader takes all later rows for part of the cell.
        if source.trim_end().contains('\n') && source.matches('"').count() % 2 == 1 {
            return Some(Err((line, "a quotation mark is not closed".into())));
        }
        Some(Ok((line, record.iter().map(tidy).collect::<Vec<_>>())))
    });
    all.filter(|record| !record.as_ref().is_ok_and(|(_, cells)| cells.iter().all(String::is_empty)))
}

/// Strips a cell of the spaces, line breaks and invisible marks that typing and pasting leave.
fn tidy(cell: &str) -> String {
    let visible = cell.replace(['\u{feff}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{ad}'], "");
    let words = visible.replace(char::is_control, " ").split_whitespace().collect::<Vec<_>>().join(" ");
    // The CSV reader leaves a cell's quotation marks in place if a space comes before them.
    let quoted = words.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|_| cell.starts_with(' '));
    quoted.map_or_else(|| words.clone(), |inner| inner.trim().replace("\"\"", "\""))
}

fn is_header(cells: &[String]) -> bool {
    [Column::Group, Column::Member].iter().all(|&wanted| cells.iter().any(|cell| Column::named(cell) == Some(wanted)))
}

/// Splits the text into rows, with the first separator that yields a known header.
pub fn rows(text: &str, notes: &mut Notes) -> Result<Vec<Row>, Fault> {
    let found = SEPARATORS.into_iter().find_map(|separator| {
        let mut records = records(text, separator);
        let header = records.by_ref().take(MAX_PREAMBLE + 1).flatten().find(|(_, cells)| is_header(cells))?;
        Some((header, records))
    });
    let ((line, header), records) =
        found.ok_or((1, "there is no header row with the columns \"group\" and \"member\"".into()))?;
    let columns = columns(line, &header, notes)?;
    let mut rows = Vec::new();
    for record in records {
        let (line, cells) = record?;
        let stray = cells
            .iter()
            .enumerate()
            .find(|(at, cell)| !cell.is_empty() && header.get(*at).is_none_or(String::is_empty));
        match stray {
            // Sheets that were pasted together repeat their header.
            _ if cells == header => {}
            _ if is_header(&cells) => return Err((line, "this header differs from the first".into())),
            // A first column with no name holds row numbers.
            Some((at @ 1.., cell)) => {
                notes.errors.push((line, format!("\"{cell}\" is in column {}, which has no name", at + 1)))
            }
            _ => {
                let known = columns.iter().zip(cells).filter_map(|(&column, cell)| Some((column?, cell)));
                rows.push(Row { line, cells: known.filter(|(_, cell)| !cell.is_empty()).collect() });
            }
        }
    }
    Ok(rows)
}

fn columns(line: u32, header: &[String], notes: &mut Notes) -> Result<Vec<Option<Column>>, Fault> {
    let mut columns = Vec::new();
    for name in header {
        let column = Column::named(name);
        if let Some(column) = column.filter(|_| columns.contains(&column)) {
            return Err((line, format!("two columns stand for \"{}\"", column.name())));
        }
        if column.is_none() && !name.is_empty() {
            let meant = Column::resembling(name).map(|meant| format!("; did you mean \"{}\"?", meant.name()));
            notes.warnings.push((line, format!("the column \"{name}\" is ignored{}", meant.unwrap_or_default())));
        }
        columns.push(column);
    }
    Ok(columns)
}
