import { resolve } from 'node:path';
import type { Command } from 'commander';
import { readConfig } from '../agent/config/config.js';
import type { Finding } from '../agent/doctor/finding.js';
import { systemEnvironment } from '../agent/platform/system.js';
import type { IoSetting } from '../io/io-engine.js';
import { ForebayError, UsageError } from '../util/errors.js';
import { withExamples } from './examples.js';
import { configOption, hostIdOption, ioOption, jsonOption } from './options.js';
import { createLogger, formatTable, report } from './output.js';

export function addDoctor(program: Command): void {
  const command = program
    .command('doctor')
    .summary("check this host's storage, clock, Redis and TLS, and say what to fix")
    .description("Check this host's storage, clock, Redis and TLS, and say what to fix. Run it as the agent's user.")
    .argument('[directories...]', 'for forebay serve: those of its images and its pool')
    .addOption(configOption())
    .addOption(hostIdOption())
    .addOption(ioOption())
    .addOption(jsonOption())
    .action(run);
  withExamples(command, 'forebay doctor --config /etc/forebay.yaml', 'forebay doctor /mnt/slow /mnt/ssd');
}

async function run(
  directories: string[],
  options: { config?: string; hostId?: string; io?: IoSetting; json?: boolean },
): Promise<void> {
  if (directories.includes('') || (options.config === undefined && directories.length === 0))
    throw new UsageError('say what to check: --config FILE, or the directories that forebay serve will use.');
  const config = options.config === undefined ? undefined : await readConfig(options.config, options.hostId);
  const { examineHost, examinePeers } = await import('../agent/doctor/examine.js');
  const findings = await examineHost(config, [...new Set(directories.map((path) => resolve(path)))], options.io);
  if (config) {
    const env = systemEnvironment(await createLogger());
    findings.push(...(await examinePeers(env, config, options.hostId !== undefined, findings)));
  }
  const count = (verdict: Finding['verdict']): number => findings.filter((it) => it.verdict === verdict).length;
  const [failures, warnings] = [count('failure'), count('warning')];
  const text = `${formatFindings(findings)}\n\nPassed: ${count('ok')}. Warnings: ${warnings}. Failures: ${failures}.`;
  report(options, { failures, warnings, findings }, text);
  if (failures > 0) throw new ForebayError('this host is not ready. Fix each failure, and check again.');
}

function formatFindings(findings: readonly Finding[]): string {
  const sections = [...new Set(findings.map(({ subject }) => subject))].map((subject) => {
    const rows = findings
      .filter((finding) => finding.subject === subject)
      .flatMap(({ verdict, check, message, fix }) => [
        ['', verdict === 'ok' ? verdict : verdict.toUpperCase(), check, message],
        ...(fix === null ? [] : [['', '', '', `Fix: ${fix}`]]),
      ]);
    return `${subject}\n${formatTable(rows)}`;
  });
  return sections.join('\n\n');
}
