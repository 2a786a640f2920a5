//! Packing bits, and sorting by them.

/// Eight bytes that are each 0 or 1, as bits from the lowest.
#[inline(always)]
pub(crate) fn pack_bits(bytes: [u8; 8]) -> u8 {
    // The product gathers the low bit of each byte in the top byte.
    (u64::from_le_bytes(bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
}

/// The same for sixty-four.
#[inline(always)]
pub(crate) fn pack_64(bytes: &[u8; 64]) -> u64 {
    let eights = bytes.as_chunks().0.iter().rev();
    eights.fold(0, |bits, &eight| bits << 8 | u64::from(pack_bits(eight)))
}

/// Sorts values that are already in order of their lowest `sorted_bits`.
pub(crate) fn radix_sort(values: &mut Vec<u64>, spare: &mut Vec<u64>, sorted_bits: u32) {
    const MOST_BITS: u32 = 11;
    if values.len() < 256 {
        return values.sort_unstable();
    }
    let varying = values.iter().fold(0, |bits, value| bits | (value ^ values[0])) >> sorted_bits;
    let bits = u64::BITS - varying.leading_zeros();
    let digit_bits = bits.div_ceil(bits.div_ceil(MOST_BITS).max(1)).max(1);
    spare.resize(values.len(), 0);
    for shift in (sorted_bits..sorted_bits + bits).step_by(digit_bits as usize) {
        let digit = |value: u64| (value >> shift) as usize & ((1 << digit_bits) - 1);
        let next = &mut [0u32; 1 << MOST_BITS][..1 << digit_bits];
        values.iter().for_each(|&value| next[digit(value)] += 1);
        next.iter_mut().fold(0, |total, next| total + std::mem::replace(next, total));
        let mut place = |value: u64| {
            let next = &mut next[digit(value)];
            std::mem::replace(next, *next + 1) as usize
        };
        // Finding several places before any is written keeps the loads from waiting on the stores.
        let (fours, rest) = values.as_chunks::<4>();
        for &four in fours {
            four.map(&mut place).into_iter().zip(four).for_each(|(at, value)| spare[at] = value);
        }
        rest.iter().for_each(|&value| spare[place(value)] = value);
        std::mem::swap(values, spare);
    }
}
