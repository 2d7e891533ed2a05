/** What a host says of its load when it is asked. */
import type { ClusterAgent } from '../agent/agent.js';
import { Rate } from '../util/meter.js';

const CPU_FADING_MS = 2000;

/** What a host's own clients ask of a disk. */
export interface ClientLoad {
  readonly disk: string;
  readonly connections: number;
  /** One of them runs on this host. */
  readonly hasLocalClient: boolean;
  readonly requestsPerSecond: number;
  readonly bytesPerSecond: number;
  readonly queueMs: number;
}

interface OwnedDiskLoad {
  readonly disk: string;
  readonly vm: string | undefined;
  /** Other hosts that forward to it. */
  readonly peers: readonly string[];
  /** By datastore. */
  readonly writtenBytesPerSecond: Readonly<Record<string, number>>;
}

export interface HostLoad {
  readonly id: string;
  /** It takes disks. */
  readonly isOpen: boolean;
  /** Of the one thread that handles requests. */
  readonly cpuPercent: number;
  readonly clients: readonly ClientLoad[];
  readonly owned: readonly OwnedDiskLoad[];
  /** By datastore, for those that it has lately written to. */
  readonly latencyMs: Readonly<Record<string, number | undefined>>;
}

export class LoadMonitor {
  private readonly busyMs = new Rate(CPU_FADING_MS);

  constructor(private readonly agent: ClusterAgent) {}

  get cpuPercent(): number {
    return Math.min(this.busyMs.perSecond / 10, 100);
  }

  sample(): void {
    const { env, platform } = this.agent.host;
    const nowMs = env.clock.nowMs();
    this.busyMs.sample(platform.busyMs(), nowMs);
    for (const { router } of this.agent.disks.values()) router.meter.sample(nowMs);
  }

  describe(): HostLoad {
    const { card, config, id, storage } = this.agent.host;
    const latencies = Object.keys(config.datastores).map((name) => [name, storage.datastore(name).latency.ms] as const);
    return {
      id,
      isOpen: !card.closed,
      cpuPercent: this.cpuPercent,
      clients: this.describeClients(),
      owned: this.describeOwned(),
      latencyMs: Object.fromEntries(latencies),
    };
  }

  private describeClients(): ClientLoad[] {
    return [...this.agent.disks.values()].flatMap(({ name: disk, router: { meter }, writers }) => {
      const { clients, hasLocalClient } = writers;
      if (clients.length === 0) return [];
      return {
        disk,
        connections: clients.length,
        hasLocalClient,
        requestsPerSecond: meter.requests.perSecond,
        bytesPerSecond: meter.bytes.perSecond,
        queueMs: meter.queueMs,
      };
    });
  }

  private describeOwned(): OwnedDiskLoad[] {
    return this.agent.ownDisks().map(({ name, owned, writers }) => {
      const { datastore, disk, shared, span } = owned!;
      const loads = [...(span?.split(disk.load()) ?? [[datastore, disk.load()] as const])];
      return {
        disk: name,
        vm: shared.vm?.name,
        peers: [...writers.sessions].flatMap(({ peer }) => peer ?? []),
        writtenBytesPerSecond: Object.fromEntries(loads.map(([it, load]) => [it, load.averageBytesPerSecond])),
      };
    });
  }
}
