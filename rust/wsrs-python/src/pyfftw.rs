//! Executes a pyFFTW plan without the GIL, as a Cython module that imports `pyfftw.pxd` would.
//!
//! `_operator/fftw.py` first checks that the installed `pyfftw.pxd` declares what is assumed here.

use std::ffi::{CStr, c_void};

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

/// pyFFTW's `fftw_exe`.
#[repr(C)]
struct Exe {
    execute: *const c_void,
    plan: *mut c_void,
    arrays: [*mut c_void; 2],
}

/// The start of the table of `FFTW`'s C methods.
#[repr(C)]
struct Methods {
    /// `update_arrays`, `_update_arrays` and `execute`.
    others: [*const c_void; 3],
    get_fftw_exe: unsafe extern "C" fn(*mut PyObject) -> Exe,
}

type ExecuteInNogil = unsafe extern "C" fn(*mut Exe);
/// Cython names a function's capsule with its C type.
const SIGNATURE: &CStr = c"void (__pyx_t_6pyfftw_6pyfftw_fftw_exe *)";

pub struct Executor {
    exe: Exe,
    execute_in_nogil: ExecuteInNogil,
}

// SAFETY: any thread may execute an FFTW plan.
unsafe impl Send for Executor {}

impl Executor {
    /// `None` unless the capsules are of the expected kinds, and `fft` reports these `arrays`.
    pub fn of(
        fft: &Bound<PyAny>,
        capsule: &Bound<PyAny>,
        arrays: [*mut c_void; 2],
    ) -> Option<Self> {
        let function = capsule.cast::<PyCapsule>().ok()?.pointer_checked(Some(SIGNATURE)).ok()?;
        let table = fft.get_type().getattr("__pyx_vtable__").ok()?;
        let table = table.cast::<PyCapsule>().ok()?.pointer_checked(None).ok()?.cast::<Methods>();
        // SAFETY: the capsule's name gives the function's type.
        let execute_in_nogil =
            unsafe { std::mem::transmute::<*mut c_void, ExecuteInNogil>(function.as_ptr()) };
        // SAFETY: the table is that of `fft`'s own class, in the order that `pyfftw.pxd` declares.
        let exe = unsafe { (table.as_ref().get_fftw_exe)(fft.as_ptr()) };
        let is_sound = !exe.execute.is_null() && !exe.plan.is_null() && exe.arrays == arrays;
        is_sound.then_some(Self { exe, execute_in_nogil })
    }

    /// # Safety
    /// The plan and its arrays must be alive, and nothing else may be using them.
    pub unsafe fn execute(&mut self) {
        // SAFETY: as above.
        unsafe { (self.execute_in_nogil)(&mut self.exe) }
    }
}
