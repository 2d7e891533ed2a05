import type { ClientLoad, HostLoad, OwnedDiskLoad } from '../api/balance.js';
import { Rate } from '../util/meter.js';
import type { SchedulerParts } from './parts.js';

const CPU_FADING_MS = 2000;

interface LoadMonitorNeeds extends Pick<SchedulerParts, 'env' | 'config' | 'storage' | 'membership' | 'disks'> {
  /** `busyMs` is the total time for which the thread that handles requests has not been idle. */
  readonly platform: { busyMs(): number };
}

/** Measures how busy this host and its disks are, for the balancer and for delegation. */
export class LoadMonitor {
  private readonly busyMs = new Rate(CPU_FADING_MS);

  constructor(private readonly needs: LoadMonitorNeeds) {}

  get cpuPercent(): number {
    return Math.min(this.busyMs.perSecond / 10, 100);
  }

  /** Updates the moving averages. It must be called about once a second. */
  sample(): void {
    const { disks, env, platform } = this.needs;
    const nowMs = env.clock.nowMs();
    this.busyMs.sample(platform.busyMs(), nowMs);
    for (const { router } of disks.values()) router.meter.sample(nowMs);
  }

  describe(): HostLoad {
    const { config, membership, storage } = this.needs;
    const latencies = Object.keys(config.datastores).map((name) => [name, storage.datastore(name).latency.ms] as const);
    return {
      id: membership.info.id,
      isOpen: !membership.info.closed,
      cpuPercent: this.cpuPercent,
      clients: this.describeClients(),
      owned: this.describeOwned(),
      latencyMs: Object.fromEntries(latencies),
    };
  }

  private describeClients(): ClientLoad[] {
    return [...this.needs.disks.values()].flatMap(({ name: disk, router: { meter }, writers }) => {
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
    return this.needs.disks.owned().map(({ name, owned, writers }) => {
      const { control } = owned!;
      const { datastore, load, spanLoads } = control.flows()[0]!;
      const loads = [...(spanLoads ?? [[datastore, load] as const])];
      return {
        disk: name,
        vm: control.settings.vm?.name,
        peers: [...writers.sessions].flatMap(({ peer }) => peer ?? []),
        writtenBytesPerSecond: Object.fromEntries(loads.map(([it, part]) => [it, part.averageBytesPerSecond])),
      };
    });
  }
}
