# Decodes held-out GSM8K rows with the prompt that the smollm2 recipes train on. See docs/real-model.md.
#   trl-papo eval --config smollm2_eval --model_name_or_path runs/smollm2/sft --output_dir runs/smollm2/before
task: gsm8k
system_prompt: Solve the problem.
prompt_template: "{question}"
prefill: ""  # the format rewards count the opening tag, so the model must write it
lengths: [96]
limit: 200
per_device_eval_batch_size: 25
