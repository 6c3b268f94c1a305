//! A volatile server: it prints a line only if the transaction that sent it commits.
//!
//!     printer serve
//!     txn run -- sh -c 'printer print hello; exit 1'

use libtx::{Failure, Guardian, Result};

#[libtx::interface]
trait Printer {
    fn print(&self, line: String) -> Result<()>;
}

struct Spooler(Guardian);

impl Printer for Spooler {
    fn print(&self, line: String) -> Result<()> {
        self.0.on_outcome(move |committed| _ = committed.then(|| println!("{line}")))
    }
}

fn main() -> Result<()> {
    match &Vec::from_iter(std::env::args().skip(1))[..] {
        [verb] if verb == "serve" => {
            let guardian = Guardian::open("printer")?;
            guardian.serve(PrinterServer(Spooler(guardian.clone())))
        }
        [verb, line] if verb == "print" => PrinterClient::new("printer").print(line.clone()),
        _ => Err(Failure::mistake("usage: printer serve | print LINE").into()),
    }
}
