//! Tests of the public interface, in one binary so that they link once.

mod contract;
mod directory;
mod hosts;
mod simulation;
mod support;
