/** The longest trace or scenario that can be simulated. */
export const MOST_SECONDS = 366 * 86_400;

/** One disk's writes over time, recorded or made up. */
export interface Workload {
  /** The size of a typical write. */
  readonly writeBytes: number;
  /** How many bytes were written before a time. It is a whole number, starts at 0 and never falls. */
  bytesBefore(seconds: number): number;
}
