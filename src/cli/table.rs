//! Aligned columns for a terminal.

use std::fmt;

pub struct Table {
    rows: Vec<Vec<String>>,
    /// This column and those after it are aligned to the right.
    numbers_from: usize,
}

/// Makes text from the network safe to print: no control characters, and none that change the text's direction.
pub fn printable(text: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(steers, "\u{fffd}")
}

impl Table {
    pub fn new() -> Table {
        Table::with_numbers_from(usize::MAX)
    }

    pub fn with_numbers_from(numbers_from: usize) -> Table {
        Table { rows: Vec::new(), numbers_from }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        self.rows.push(cells.into_iter().map(|cell| printable(cell.as_ref())).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.rows.iter().map(Vec::len).max().unwrap_or(0);
        let width =
            |column| self.rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
        let widths: Vec<usize> = (0..columns).filter_map(width).collect();
        for row in &self.rows {
            let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
                if column < self.numbers_from { format!("{cell:width$}") } else { format!("{cell:>width$}") }
            };
            writeln!(f, "{}", row.iter().zip(&widths).enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}
