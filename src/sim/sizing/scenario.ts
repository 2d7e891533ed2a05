/** The input of `forebay simulate`. All times count from the start of the run. */
import type { BalanceSettings } from '../../placement/hosts.js';
import type { RankSettings } from '../../placement/rank.js';
import type { RejoinSettings } from '../../rate/share.js';
import type { Workload } from '../trace/workload.js';

export interface ScenarioDisk {
  /** Where its guest runs: an index into the hosts. */
  readonly host: number;
  /** An index into the datastores. */
  readonly datastore: number;
  readonly workload: Workload;
}

interface ScenarioDatastore {
  readonly name: string;
  /** The ceiling that the agents are configured with, in bytes per second. May be infinite. */
  readonly maxRate: number;
  /** What it can take, in bytes per second. May be infinite. */
  readonly speed: number;
}

export interface ScenarioPool {
  readonly name: string;
  readonly zone: string;
  readonly bytesPerSecond: number;
  readonly capacityBytes: number;
  /** How full the pool is before any of the scenario's disks is placed. */
  readonly usedPercent: number;
}

export interface Outage {
  readonly part: 'host' | 'coordinator' | 'redis' | 'datastore';
  /** Which host or datastore. */
  readonly index: number;
  readonly atSeconds: number;
  /** Infinite only for a host or the coordinator. */
  readonly forSeconds: number;
}

export interface Scenario {
  readonly name: string;
  readonly seed: number;
  /** Nothing is written after this. */
  readonly durationSeconds: number;
  readonly hosts: number;
  /** The capacity of the one pool that all hosts share. */
  readonly poolBytes: number;
  readonly destage: RejoinSettings;
  readonly datastores: readonly ScenarioDatastore[];
  readonly disks: readonly ScenarioDisk[];
  readonly outages: readonly Outage[];
  /** Used only to compare ways of placing the disks. The simulation of the rate treats all pools as one. */
  readonly placement?: {
    readonly pools: readonly ScenarioPool[];
    readonly copies: number;
    readonly settings: RankSettings;
  };
  /** Used only to show what the balancer would do. The simulation of the rate leaves each disk on its guest's host. */
  readonly balance?: BalanceSettings;
}

/** Hosts are called host1, host2 and so on. */
export function hostName(index: number): string {
  return `host${index + 1}`;
}
