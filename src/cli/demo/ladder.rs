//! Drawing a call flow in a terminal.

use std::fmt;
use std::time::Duration;

/// Characters from one lifeline to the next.
const SPACING: usize = 27;

struct Rung {
    at: Duration,
    from: usize,
    to: usize,
    label: String,
    /// How many packets this one arrow stands for.
    count: usize,
}

pub struct Ladder {
    actors: Vec<&'static str>,
    rungs: Vec<Rung>,
}

impl Ladder {
    pub fn new(actors: Vec<&'static str>) -> Ladder {
        Ladder { actors, rungs: Vec::new() }
    }

    pub fn arrow(&mut self, at: Duration, from: usize, to: usize, label: String) {
        self.rungs.push(Rung { at, from, to, label, count: 1 });
    }

    /// An arrow that is drawn once for a whole run of such packets.
    pub fn stream(&mut self, at: Duration, from: usize, to: usize, label: String) {
        match self
            .rungs
            .iter_mut()
            .rev()
            .take_while(|rung| rung.label == label)
            .find(|rung| (rung.from, rung.to) == (from, to))
        {
            Some(rung) => rung.count += 1,
            None => self.arrow(at, from, to, label),
        }
    }

    pub fn note(&mut self, at: Duration, actor: usize, text: &str) {
        self.arrow(at, actor, actor, text.into());
    }
}

fn overwrite(line: &mut Vec<char>, at: usize, text: &str) {
    line.resize(line.len().max(at + text.chars().count()), ' ');
    line[at..].iter_mut().zip(text.chars()).for_each(|(cell, character)| *cell = character);
}

impl fmt::Display for Ladder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut heading = Vec::new();
        self.actors
            .iter()
            .enumerate()
            .for_each(|(index, name)| overwrite(&mut heading, 9 + index * SPACING - name.len() / 2, name));
        writeln!(f, "{}", String::from_iter(heading))?;
        for rung in &self.rungs {
            let mut line = Vec::new();
            (0..self.actors.len()).for_each(|index| overwrite(&mut line, index * SPACING, "│"));
            let (left, right) = (rung.from.min(rung.to) * SPACING, rung.from.max(rung.to) * SPACING);
            let label = if rung.count > 1 { format!("{} ×{}", rung.label, rung.count) } else { rung.label.clone() };
            if left == right {
                overwrite(&mut line, left, &format!("◆ {label} "));
            } else {
                let shaft = format!("{:─<1$}", format!("─ {label} "), right - left - 2);
                overwrite(
                    &mut line,
                    left + 1,
                    &if rung.from < rung.to { format!("{shaft}▶") } else { format!("◀{shaft}") },
                );
            }
            writeln!(f, "{:>5} ms {}", rung.at.as_millis(), String::from_iter(line))?;
        }
        Ok(())
    }
}
