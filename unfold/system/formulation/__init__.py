"""Problems that users state themselves: sets, formulations, their instances and solutions."""
