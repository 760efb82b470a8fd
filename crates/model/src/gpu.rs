//! A job's requirements for its GPUs: the driver and the compute capability.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::{Error, GpuRequest, Job, Result, code};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum GpuDriver {
    Cuda,
    Rocm,
}

/// CUDA's compute capability, ordered as a version: 10.0 is above 9.0, and 8.10 above 8.9.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub struct ComputeCap {
    major: u32,
    minor: u32,
}

impl Job {
    pub fn gpu_request(&self) -> Option<&GpuRequest> {
        self.gpu.as_ref().or(self.resources.gpu.as_ref())
    }
}

impl GpuRequest {
    /// Parses the requested driver and minimum compute capability.
    pub fn terms(&self) -> Result<(Option<GpuDriver>, Option<ComputeCap>)> {
        let driver = self.driver.as_deref().map(str::parse).transpose()?;
        let min_compute_cap = self.compute_cap.as_deref().map(str::parse).transpose()?;
        if driver == Some(GpuDriver::Rocm) && min_compute_cap.is_some() {
            let message = "a compute capability is CUDA's, and the job asks for rocm";
            return Err(Error::new(code::INVALID_JOB, message, "leave one of them out"));
        }
        Ok((driver, min_compute_cap))
    }
}

impl FromStr for GpuDriver {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "cuda" => Ok(Self::Cuda),
            "rocm" => Ok(Self::Rocm),
            _ => {
                let message = format!("{text:?} is not a GPU driver");
                Err(Error::new(code::INVALID_JOB, message, "use cuda or rocm"))
            }
        }
    }
}

impl fmt::Display for GpuDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Cuda { "cuda" } else { "rocm" })
    }
}

impl FromStr for ComputeCap {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (major, minor) = text.split_once('.').unwrap_or((text, "0"));
        let number = |part: &str| part.parse().ok().filter(|_| !part.starts_with('+'));
        let (Some(major), Some(minor)) = (number(major), number(minor)) else {
            let message = format!("{text:?} is not a compute capability");
            return Err(Error::new(code::INVALID_JOB, message, "write MAJOR.MINOR, as in 8.0"));
        };
        Ok(Self { major, minor })
    }
}

impl fmt::Display for ComputeCap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

impl From<ComputeCap> for String {
    fn from(version: ComputeCap) -> Self {
        version.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn compute_capabilities_compare_as_versions(a in (0u32..13, 0u32..13), b in (0u32..13, 0u32..13)) {
            let parse = |(major, minor)| format!("{major}.{minor}").parse::<ComputeCap>().unwrap();
            prop_assert_eq!(parse(a).cmp(&parse(b)), a.cmp(&b));
        }

        #[test]
        fn only_one_or_two_numbers_are_a_compute_capability(text in "[0-9.+a -]{0,5}") {
            let is_number = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
            let valid = text.split('.').count() <= 2 && text.split('.').all(is_number);
            prop_assert_eq!(text.parse::<ComputeCap>().is_ok(), valid);
        }
    }
}
