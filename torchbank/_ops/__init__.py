"""The operators: functions of tensors that know nothing of modules."""
