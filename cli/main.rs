//! The `pinslot` command.

use clap::Parser;

#[derive(Parser)]
#[command(name = "pinslot", version, about)]
struct Arguments {}

fn main() {
    Arguments::parse();
}
