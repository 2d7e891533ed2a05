/** Since the agent started. */
export interface Counts {
  /** Disks opened after an owner that had not closed them. */
  takeovers: number;
  handovers: number;
  /** Disks that another host took from this one. */
  fencings: number;
  openFailures: number;
  /** Copies of logs that were given up, and stretches of one that were written again from the other. */
  failovers: number;
  repairs: number;
  /** Runs of a snapshot schedule that failed for a disk. */
  missedSnapshots: number;
  /** Images that were switched to other datastores. */
  moves: number;
  /** What this host has destaged for others. */
  helpedBytes: number;
}

export function noCounts(): Counts {
  return {
    takeovers: 0,
    handovers: 0,
    fencings: 0,
    openFailures: 0,
    failovers: 0,
    repairs: 0,
    missedSnapshots: 0,
    moves: 0,
    helpedBytes: 0,
  };
}
