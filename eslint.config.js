import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { importRules } from './scripts/lint/imports.js';

/** The folders of `src`, from top to bottom. docs/architecture.md says what each is for. */
const LAYERS = [
  ['.', 'cli', 'library'],
  ['sim/report', 'sim/sizing', 'sim', 'sim/trace'],
  ['agent', 'agent/doctor', 'agent/offline', 'agent/commands', 'agent/status'],
  ['agent/platform', 'agent/metrics', 'agent/config'],
  ['scheduler', 'host', 'api', 'cluster', 'frontend'],
  ['engine', 'copy', 'snapshot', 'replica', 'peer', 'standalone', 'storage'],
  ['staging', 'destage', 'cache', 'datastore', 'catalog', 'log'],
  ['nbd', 'socket', 'placement', 'rate', 'io', 'util'],
].flat();

const PASSED_IN = 'Use the files, clock and randomness of the Environment that is passed in.';

/** These folders also run in the fault simulation, so storage, time and chance must be passed in. */
const simulatedCode = {
  files: ['src/{host,copy,snapshot,replica,peer,staging,destage,cache,catalog,log,placement,rate}/**'],
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ regex: '^node:(fs|timers|crypto|net)', allowTypeImports: true, message: PASSED_IN }] },
    ],
    'no-restricted-globals': [
      'error',
      ...['setTimeout', 'setInterval', 'setImmediate', 'performance'].map((name) => ({ name, message: PASSED_IN })),
    ],
    'no-restricted-properties': [
      'error',
      { object: 'Date', property: 'now', message: PASSED_IN },
      { object: 'Math', property: 'random', message: PASSED_IN },
    ],
  },
};

const oneRecordWriter = {
  files: ['src/**/*.ts'],
  ignores: ['src/catalog/**'],
  rules: {
    'no-restricted-syntax': [
      'error',
      {
        selector:
          "MemberExpression[property.name='update']:matches([object.name='catalog'], [object.property.name='catalog'])",
        message: "Change a disk's record through a RecordWriter, which checks the epoch.",
      },
    ],
  },
};

const BOUNDED = 'A hung mount would keep a thread for each such call. Use env.files, or src/io/bounded-fs.ts.';

/** Keeps storage calls from going round the limit for each device in `src/io/device-lanes.ts`. */
const boundedCalls = {
  files: ['src/**/*.ts'],
  ignores: [
    // The limit itself.
    'src/io/{batch-queues,bounded-fs,descriptor,device-lanes,mounts,page-cache,ring,syscalls}.ts',
    // These run in commands of their own, which serve no disk.
    'src/agent/doctor/**',
    'src/cli/{program,simulate}.ts',
    'src/sim/trace/**',
    // These touch no storage: only the configuration, certificates and sockets.
    'src/agent/config/**',
    'src/frontend/runtime-directory.ts',
    'src/io/listen.ts',
    'src/nbd/credentials.ts',
    'src/socket/**',
  ],
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      {
        patterns: [
          { regex: '^((node:)?fs(/promises)?|koffi)$', allowTypeImports: true, message: BOUNDED },
          {
            regex: '/syscalls\\.js$',
            allowImportNames: ['addressOf', 'exitAtOnce', 'isClockSynchronised', 'preferHugePages'],
            message: BOUNDED,
          },
        ],
      },
    ],
  },
};

export default defineConfig(
  { ignores: ['dist', '.cache', '.demo'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['bin/*.js'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { imports: importRules },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      'imports/layers': ['error', LAYERS],
      'imports/no-cycle': 'error',
    },
  },
  { files: ['test/**/*.ts'], extends: [typescript.configs.recommended] },
  simulatedCode,
  oneRecordWriter,
  boundedCalls,
);
