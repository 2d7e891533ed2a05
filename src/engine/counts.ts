/** What has happened on this host since its agent started, for the metrics. */
export class Counts {
  /** Disks that were opened after an owner that had not closed them. */
  takeovers = 0;
  handovers = 0;
  /** Disks that another host took from this one. */
  fencings = 0;
  openFailures = 0;
  /** Replicas of logs that were given up. */
  failovers = 0;
  /** Stretches of a replica that were written again from the other replica. */
  repairs = 0;
  /** Runs of a snapshot schedule that failed for a disk. */
  missedSnapshots = 0;
  /** Images that were moved to other datastores. */
  moves = 0;
  /** The bytes of the rounds that other hosts delegated to this one. */
  helpedBytes = 0;
}

export const noCounts = (): Counts => new Counts();
