/** What a host says of its load when it is asked. */
import type { ClusterAgent } from '../agent/agent.js';
import type { ClientLoad, HostLoad, OwnedDiskLoad } from '../api/balance.js';
import { Rate } from '../util/meter.js';

const CPU_FADING_MS = 2000;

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
