import { InvalidArgumentError } from 'commander';

const SCALE = Number(process.env.SEED_SCALE ?? 1);

/** Runs a check for seeds 1 to `count`. `SEED=n` replays one, and `SEED_SCALE=n` runs n times as many. */
export async function forEachSeed(count, check) {
  const seeds = process.env.SEED ? [Number(process.env.SEED)] : Array.from({ length: count * SCALE }, (_, i) => i + 1);
  for (const seed of seeds) {
    try {
      await check(seed);
    } catch (error) {
      error.message += ` (replay with SEED=${seed})`;
      throw error;
    }
  }
}

/** Settings for fast-check, which prints the seed of a failure itself. */
export function propertyRuns(count) {
  return { seed: Number(process.env.SEED ?? 1), numRuns: count * SCALE };
}

/** For an option that counts seeds or runs. */
export function positive(text) {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number above 0.');
}

/** The error that a promise ends with. Fails if there is none. */
export async function failureOf(promise) {
  const error = await promise.then(
    () => undefined,
    (reason) => reason,
  );
  if (error === undefined) throw new Error('expected a failure, but the call succeeded');
  return error;
}
