/** Runs the agent's balancer on a scenario's disks. Each guest is a remote client of its host, so its disk may move. */
import { Hysteresis, loadsOf, unevenness, workOf, type BalanceSettings, type Cluster } from '../../placement/hosts.js';
import type { Results } from './results.js';
import { hostName, type Scenario } from './scenario.js';

/** In a long run the balancer looks less often than configured, so that it looks at most this many times. */
const MOST_LOOKS = 2000;

export function simulateBalancer(scenario: Scenario, settings: BalanceSettings): NonNullable<Results['balance']> {
  const { disks, durationSeconds } = scenario;
  const hosts = Array.from({ length: scenario.hosts }, (_, index) => hostName(index));
  const homes = disks.map(({ host }) => hostName(host));
  const owners = [...homes];
  const clusterIn = (from: number, until: number, owned: readonly string[]): Cluster => ({
    hosts,
    workloads: disks.map(({ workload }, at) => {
      const bytesPerSecond = (workload.bytesBefore(until) - workload.bytesBefore(from)) / (until - from);
      const work = workOf(bytesPerSecond / workload.writeBytes, bytesPerSecond);
      return { name: String(at), owner: owned[at]!, work: new Map([[homes[at]!, work]]), isMovable: true };
    }),
  });
  const hysteresis = new Hysteresis();
  const everySeconds = Math.max(settings.everyMs / 1000, durationSeconds / MOST_LOOKS);
  const moves: { atSeconds: number; disk: number; from: string; to: string }[] = [];
  for (let atSeconds = everySeconds; atSeconds <= durationSeconds; atSeconds += everySeconds) {
    for (const { name, from, to } of hysteresis.look(
      clusterIn(atSeconds - everySeconds, atSeconds, owners),
      settings,
    )) {
      owners[Number(name)] = to;
      moves.push({ atSeconds, disk: Number(name) + 1, from, to });
    }
  }
  const [before, after] = [homes, owners].map((owned) => loadsOf(clusterIn(0, durationSeconds, owned)));
  return {
    unevennessBeforePercent: unevenness(before!),
    unevennessAfterPercent: unevenness(after!),
    hosts: hosts.map((id) => ({ id, loadBefore: before!.get(id)!, loadAfter: after!.get(id)! })),
    moves,
  };
}
