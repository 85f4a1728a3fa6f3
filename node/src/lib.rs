pub mod cli;
#[cfg(feature = "faults")]
pub mod faults;
pub mod settings;
pub mod table;
